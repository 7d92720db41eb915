"""All that is known of a solve, in a form that nothing done afterwards changes."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np

from fecontrol.data.fields import Field
from fecontrol.fem.symbolic import Expression
from fecontrol.mesh.parts import Part
from fecontrol.parallel import Array
from fecontrol.results.brief import Brief
from fecontrol.time.scheme import TimeScheme

INDICATOR_FIELD = "error_indicator"
"""The name of the field that holds each cell's share in the estimated error."""

type Level = dict[str, Any]
"""The size, the objective and the estimate of one level of an adaptive solve."""


@dataclass(frozen=True)
class Jumps:
    """A step function on an interval, as `Solution.jumps` gives it.

    Attributes:
        offset: The value at the left end.
        positions: The places of the jumps, from left to right.
        heights: By how much the function rises at each of them.

    Example:
        >>> target = fc.Tracking(state=ufl.sin(2 * ufl.pi * ufl.SpatialCoordinate(rod)[0]))
        >>> jumps = fc.Problem(fc.Elliptic(rod), target, fc.Control(tv=2e-3)).solve().jumps
        >>> jumps.positions.round(3).tolist()
        [0.5]
    """

    offset: float
    positions: Array
    heights: Array


@dataclass(frozen=True)
class KeptControl:
    """A control's `coefficients` on a `part`. Its `element` is None if it has no unknowns of its own."""

    coefficients: Array
    element: Any
    part: Part


@dataclass(frozen=True)
class Coefficients:
    """The unknowns as the solver had them, from which a solve on the same spaces starts without a loss.

    Attributes:
        space: That of the state and the adjoint.
        controls: By name, which is None for a single one.
    """

    space: dolfinx.fem.FunctionSpace
    states: Array
    adjoints: Array
    controls: Mapping[str | None, KeptControl]


def control_field(name: str | None) -> str:
    """What the field of the control of this `name` is called."""
    return "control" if name is None else f"control_{name}"


def control_name(field: str) -> str | None:
    """The inverse of `control_field`."""
    return None if field == "control" else field.removeprefix("control_")


def amplitude_label(name: str | None, index: int, count: int) -> str:
    """What one of a control's `count` amplitudes is called. Its standard error is found under this label."""
    stem = name or "control"
    return stem if count == 1 else f"{stem}[{index}]"


def is_control_field(name: str) -> bool:
    return name == "control" or name.startswith("control_")


class Fields(Mapping[str, Field]):
    """Fields by name. Each is built when it is first asked for, since some need kernels that few users want."""

    def __init__(self, builders: Mapping[str, Callable[[], Field]]) -> None:
        self._builders = builders
        self._built: dict[str, Field] = {}

    def __getitem__(self, name: str) -> Field:
        if name not in self._built:
            self._built[name] = self._builders[name]()
        return self._built[name]

    def __contains__(self, name: object) -> bool:
        return name in self._builders

    def __iter__(self) -> Iterator[str]:
        return iter(self._builders)

    def __len__(self) -> int:
        return len(self._builders)


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    """A result, fresh or loaded. Its functions read copies of the data alone, and every rank must call them together.

    Attributes:
        scheme: That in time.
        history: A row for each iteration.
        amplitudes: Those of a single control; a row for each step, unless it is steady.
        controls: Those of each named control, or None for one that is a field. A single number has no axis of its own.
        varying: The names of the controls whose amplitudes have an axis of time, with None for a single control.
        summary: Returns the figures of the run.
        jumps: Returns those of a stationary control with a `tv` cost on an interval, or None.
        brief: Returns what the problem has asked for.
        coefficients: Only a fresh result has them.
        control_means: For a fresh cellwise constant control, gives the cell means of an expression.
        earlier_levels: For a result of an adaptive solve, the levels before its own.
    """

    mesh: dolfinx.mesh.Mesh
    scheme: TimeScheme
    objective: float
    optimality: float
    converged: bool
    iterations: int
    history: list[dict[str, Any]]
    amplitudes: Array | None
    controls: Mapping[str, Array | None]
    varying: Collection[str | None]
    fields: Mapping[str, Field]
    summary: Callable[[], dict[str, Any]]
    jumps: Callable[[], Jumps | None]
    brief: Callable[[], Brief] = Brief
    coefficients: Coefficients | None = None
    control_means: Callable[[Expression], Field] | None = None
    earlier_levels: list[Level] | None = None

    @property
    def times(self) -> Array | None:
        """The ends of the time steps, or None for a stationary problem."""
        return self.scheme.times

    def standard_errors(self) -> dict[str, float]:
        """Those of a fit's numbers, by their labels."""
        errors = self.summary().get("fit", {}).get("standard_errors", {})
        # A stored result has null for what is not finite.
        return {label: np.inf if error is None else error for label, error in errors.items()}

    def amplitude_rows(self, name: str | None) -> Array | None:
        """The amplitudes of a control, if it has any, with a row for each step or a single one."""
        amplitudes = self.amplitudes if name is None else self.controls.get(name)
        if amplitudes is None:
            return None
        return np.reshape(amplitudes, (len(amplitudes) if name in self.varying else 1, -1))
