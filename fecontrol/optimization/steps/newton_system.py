"""What the interior point method asks of a solver of its Newton systems."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from fecontrol.constraints.terms import Term
from fecontrol.parallel import Array
from fecontrol.system.model import Model

VARIABLES = "state", "adjoint", "control"

type Stiffnesses = Sequence[tuple[Term, Array]]
"""Terms, each with a symmetric matrix for each of its points."""


@dataclass(frozen=True)
class Border:
    """Rows  `matrix` x - `compliance` m = load  on one of the VARIABLES, with their own multipliers m.

    Those stay zero where they are `idle`.
    """

    variable: str
    matrix: PETSc.Mat
    compliance: Array
    idle: Array | None = None


class NewtonSystem(ABC):
    """Call `linearize` for each new model, `factorize` for each new stiffness, and `solve` for each load.

    Attributes:
        iterations: Those of its Krylov method, in all solves.
        budget: A solve that would take more of them raises a `BudgetError`.
        squares_stiffness: Whether it forms normal equations, in which a stiff bound on the state costs digits.
    """

    iterations = 0
    budget = np.inf
    squares_stiffness = False

    def pin_free_mode(self, model: Model) -> None:  # noqa: B027
        """Fix a mode that neither the control nor the objective sees, unless the equation's own solver drops it."""

    @abstractmethod
    def linearize(self, model: Model) -> None: ...

    @abstractmethod
    def factorize(self, l2: float, stiffnesses: Stiffnesses, borders: Sequence[Border] = ()) -> None: ...

    @abstractmethod
    def convex(self) -> bool:
        """Whether the Hessian is positive on the constraints' null space, as far as factors and solves have shown."""

    @abstractmethod
    def solve(self, loads: Sequence[Array], accuracy: float = 0.0) -> list[Array]:
        """Loads and results are for state, adjoint, any coefficients of the control, and each border, flattened.

        An iterative solver may leave a relative error of that `accuracy`.
        """

    @abstractmethod
    def close(self) -> None:
        """Free the factors."""
