"""The symbols through which a form depends on time."""

from collections.abc import Iterable
from typing import Any

import dolfinx
import numpy as np
import ufl

from fecontrol.errors import InputError
from fecontrol.fem import symbolic
from fecontrol.fem.symbolic import terminals
from fecontrol.parallel import Array


class Time(dolfinx.fem.Constant):
    """The time t, for use in UFL expressions.

    Args:
        mesh: The mesh of the expressions.

    Example:
        >>> t = fc.Time(rod)
        >>> heat = fc.Parabolic(fc.Elliptic(rod, source=ufl.sin(t)), np.linspace(0, 1, 5))
        >>> fc.Problem(heat, fc.Tracking(state=t), fc.Control(l2=1e-3)).solve().converged
        True
    """

    timed = True

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        if not isinstance(mesh, dolfinx.mesh.Mesh):
            raise InputError(f"Time: expected a DOLFINx mesh, not {type(mesh).__name__}")
        super().__init__(mesh, 0.0)
        # DOLFINx's conditions keep only the compiled constant, which this type lets us recognise.
        self._cpp_object = symbolic.Instant(np.array(0.0))

    def moved(self, mesh: dolfinx.mesh.Mesh) -> "Time":
        """The time for the expressions of another `mesh`."""
        return Time(mesh)


class Refreshed(dolfinx.fem.Function):
    """A function that is filled for each time if it is `timed`, and otherwise once."""

    timed: bool

    def sample(self, time: float, into: dolfinx.fem.Function) -> None:
        raise NotImplementedError

    def record(self, times: Iterable[float]) -> None:
        """Make sure that the samples at these `times` stay what they are now."""


def step_holding(times: Array | None, time: float) -> int:
    """The step (t_(m-1), t_m] that holds `time`, or the nearest one."""
    if times is None:
        return 0
    return int(np.clip(np.searchsorted(times, time) - 1, 0, len(times) - 2))


def timed_terminals(item: Any) -> list[Any]:
    return [found for found in terminals(item) if isinstance(found, Time) or getattr(found, "timed", False)]


def frozen(item: Any, time: float) -> Any:
    """A form or an expression with copies of its time-dependent terminals, which keep their values at one instant."""
    copies: dict[Any, Any] = {}
    for terminal in timed_terminals(item):
        if isinstance(terminal, Time):
            copies[terminal] = dolfinx.fem.Constant(terminal.ufl_domain(), float(time))
        else:
            copies[terminal] = dolfinx.fem.Function(terminal.function_space)
            terminal.sample(time, copies[terminal])
    return ufl.replace(item, copies) if copies else item


def hold(timed: list[Any], time: float) -> None:
    """Set time-dependent terminals to one instant."""
    for terminal in timed:
        if isinstance(terminal, Time):
            terminal.value = time
        else:
            terminal.sample(time, terminal)
