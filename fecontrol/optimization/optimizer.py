"""What every optimiser provides, and the options that a user may give it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from fecontrol.arguments import integer, number
from fecontrol.controls.control import CONTINUOUS
from fecontrol.errors import InputError, suggestion
from fecontrol.optimization.run import Outcome, Run, Start
from fecontrol.system.discretization import Discretization
from fecontrol.system.system import System

KKT_SOLVERS = ("automatic", "reduced", "block", "direct")


@dataclass(frozen=True)
class SolverOptions:
    """The checked arguments of `Problem.solve` that steer an optimiser.

    Attributes:
        tolerance: For the optimality residual, or None for the optimiser's own.
        max_iterations: The most steps that it may take.
        kkt: One of KKT_SOLVERS.
        method: The `keyword` of an optimiser, or "automatic".
    """

    tolerance: float | None = None
    max_iterations: int = 200
    kkt: str = "automatic"
    method: str = "automatic"

    def __post_init__(self) -> None:
        if not isinstance(self.kkt, str) or self.kkt not in KKT_SOLVERS:
            raise InputError(f"solver.kkt: unknown solver '{self.kkt}'; {suggestion(str(self.kkt), KKT_SOLVERS)}")
        if self.tolerance is not None and not 0 < number(self.tolerance, "solver.tolerance") < 1:
            raise InputError(f"solver.tolerance: must lie between 0 and 1, but is {self.tolerance}")
        integer(self.max_iterations, "solver.max_iterations", 1)


class Optimizer(ABC):
    """A method for the problems that hold no `obstacle` for it. `choice.OPTIMIZERS` lists all of them.

    Attributes:
        name: What `fecontrol check` reports.
        keyword: What the option `method` calls it.
        default_tolerance: For the optimality residual.
        needs_coefficients: Whether a variational control must have unknowns of its own, at the quadrature points.
        kkt_solvers: The values of the option `kkt` that mean something to it.
    """

    name: ClassVar[str]
    keyword: ClassVar[str]
    default_tolerance: ClassVar[float] = 1e-9
    needs_coefficients: ClassVar[bool] = True
    kkt_solvers: ClassVar[tuple[str, ...]] = ()

    def __init__(self, options: SolverOptions) -> None:
        self.options = options

    @property
    def tolerance(self) -> float:
        given = self.options.tolerance
        return self.default_tolerance if given is None else float(given)

    @staticmethod
    @abstractmethod
    def obstacle(discretization: Discretization) -> str | None:
        """Why the method cannot solve this problem, or None if it can."""

    @staticmethod
    def preferred(discretization: Discretization) -> bool:
        """Whether it should also solve it unasked, rather than leave it to a later method in the list."""
        return True

    @abstractmethod
    def solve(self, system: System, start: Start, run: Run) -> Outcome:
        """Minimise, and record each iteration in `run`. A failure that leaves an iterate is part of the outcome."""


def projection_obstacle(discretization: Discretization) -> str | None:
    """Why a problem is not one of a projected control that determines the state, or None if it is."""
    for slot in discretization.slots:
        settings = slot.settings
        if settings.tv:
            return f"it cannot take {slot.key}.tv"
        if settings.rate is not None and slot.space in CONTINUOUS and slot.part.dimension:
            return f"it cannot take {slot.key}.rate for a continuous control"
        if settings.couples_steps and (settings.integral_lower is not None or settings.integral_upper is not None):
            return f"it cannot take bounds on the integral of {slot.key} together with its rate"
    if discretization.constrained:
        return "it cannot take constraints on the state"
    if discretization.form.floating:
        return "it needs an equation that determines the state"
    return None
