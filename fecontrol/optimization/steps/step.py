"""What a solver of Newton steps takes and returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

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
