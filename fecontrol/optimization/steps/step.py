"""What a solver of Newton steps takes and returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fecontrol.controls.base import LinearMap, Projected
from fecontrol.optimization.run import Run
from fecontrol.parallel import Array
from fecontrol.system.model import Model
from fecontrol.system.residuals import Residuals
from fecontrol.system.system import System


@dataclass(frozen=True)
class Iterate:
    """A point of semismooth Newton.

    Attributes:
        change: That of the state, from the model's base.
        adjoints: The adjoint.
        point: The admissible control.
        controls: The control v behind the state, which need not be admissible. A starting point has none.
    """

    change: Array
    adjoints: Array
    point: Projected
    controls: Array | None = None


@dataclass(frozen=True)
class Request:
    """The linearised optimality conditions of a `model` at an `iterate`.

    Attributes:
        model: Its control has the cost of this step.
        iterate: Where the step begins.
        derivative: That of the projection there.
        residuals: Those of the iterate.
        forcing: The relative error that the step may leave in the control.
    """

    model: Model
    iterate: Iterate
    derivative: LinearMap
    residuals: Residuals
    forcing: float

    @property
    def mismatch(self) -> Array:
        """What the preimage lacks of -gradient / l2."""
        return -self.residuals.defects.gradient / self.model.control.l2 - self.iterate.point.preimage

    def solved_for(self, controls: Array | None, accuracy: float) -> "Step":
        """The step to these `controls`, or for None to the present ones, that solves state and adjoint equation.

        Both are found as corrections of the present ones, with this relative `accuracy`.
        """
        model = self.model
        present = self.iterate.point.coefficients
        state_defect, force, _ = self.residuals.defects
        if controls is not None or model.system.assembler.scheme.rows > 1:
            self.residuals.kept = None
        control_change = None
        if controls is None:
            controls = np.array(present, order="C")
        else:
            control_change = controls - present
            state_defect = state_defect - model.load(control_change)
        change = np.zeros(self.iterate.change.shape)
        if control_change is not None or model.system.norm(state_defect):
            change -= model.jacobian.solve(state_defect, accuracy=accuracy)
            force = force + model.state_curvature(change, None if model.hessian.separable else control_change)
        del state_defect, control_change
        adjoints = model.jacobian.solve(force, True, accuracy)
        change += self.iterate.change
        adjoints += self.iterate.adjoints
        return Step(change, adjoints, controls)


@dataclass
class Step:
    """The end of a full Newton step.

    Attributes:
        change: The state's new change from the base.
        adjoints: The new adjoint.
        controls: Their control, which need not be admissible.
        negative_curvature: Whether the solver found the model not to be convex. The step then means nothing.
        finished: Whether it has the accuracy that was asked for.
    """

    change: Array
    adjoints: Array
    controls: Array
    negative_curvature: bool = False
    finished: bool = True


class StepSolver(ABC):
    """Solves for the steps of one `run`, and keeps what later steps can use.

    Attributes:
        name: What the history calls its steps.
    """

    name: ClassVar[str]

    def __init__(self, system: System, run: Run) -> None:
        self._system = system
        self._run = run

    @abstractmethod
    def solve(self, request: Request, budget: float) -> Step:
        """The step, or as much of it as `budget` Krylov iterations give."""

    def close(self) -> None:  # noqa: B027
        """Free what is kept."""
