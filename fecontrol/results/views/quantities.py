"""The fields that are shown, each as one number at a point, and the colours' range for it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np

from fecontrol.data.fields import Field
from fecontrol.errors import InputError
from fecontrol.mesh.parts import bounding_box, warn
from fecontrol.parallel import Array
from fecontrol.results import sampling
from fecontrol.results.brief import MISFIT, OBSERVED, TARGET, Brief, Comparison
from fecontrol.results.probes import Probe, at_corners
from fecontrol.results.snapshot import INDICATOR_FIELD, Snapshot, control_name, is_control_field

NOISE = 1e-7
"""A variation below this share of a quantity's size comes from the solver's tolerance or from rounding."""
EXACT_FIT = 1e-12
"""A misfit below this share of its target is rounding."""
NEGLIGIBLE = 1e-4
"""Views that vary by less than this share of the whole field's range get that whole range."""
FLAT_MARGIN = 1e-3
"""The share of its size by which the range of a constant is widened, to put it in the middle of the scale."""


@dataclass(frozen=True, eq=False)
class Quantity:
    """A `field` under a `title`. A vector is shown by its length.

    Attributes:
        kind: "control", "state", "target", "misfit", "adjoint", "multiplier" or "indicator".
        name: That of the field.
        component: For the field of a comparison, the one that is shown.
        final: Whether only the last row counts.
        size: That of the terms whose difference it is, or of its bounds. Far less than that is noise.
        negligible: Whether all of it is known to be noise, and is shown as zero.
    """

    title: str
    kind: str
    name: str
    field: Field
    component: int | None = None
    final: bool = False
    size: float = 0.0
    negligible: bool = False

    @property
    def rows(self) -> range:
        """Those in which it differs."""
        count = len(self.field)
        if self.field.steady:
            return range(1)
        return range(count - 1 if self.final else 0, count)

    @property
    def signed(self) -> bool:
        """Whether it is a difference that has both signs, or may have them."""
        return self.kind in ("misfit", "indicator") and not self.title.startswith("|")

    def reader(self, probe: Probe) -> Callable[[int], Array]:
        """A function of the row that returns the value at each point, which is NaN where nothing is observed."""
        read = probe.reader(self.field, rough=self.component is not None)
        return lambda row: self._scalars(read(row))

    @cached_property
    def ranges(self) -> Array:
        """The least and the greatest value in each of the `rows`."""
        extremes = np.empty((len(self.rows), 2))
        for row, values in zip(
            extremes, at_corners(self.field, self.rows, rough=self.component is not None), strict=True
        ):
            scalars = self._scalars(values)
            finite = scalars[np.isfinite(scalars)]
            row[:] = -finite.min(initial=np.inf), finite.max(initial=-np.inf)
        self.field.assembler.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        return np.where(np.isfinite(extremes), extremes, np.nan) * [-1, 1]

    @property
    def magnitude(self) -> float:
        return float(np.nan_to_num(abs(self.ranges)).max())

    def limits(self, shown: list[Array]) -> tuple[float, float]:
        """The ends of one scale for all values that are `shown`, on which noise is flat."""
        lowest, highest = span_of(shown)
        whole = span_of([self.ranges])
        if highest - lowest <= NEGLIGIBLE * (whole[1] - whole[0]):
            lowest, highest = span_of([self.ranges, *shown])
        if self.signed:
            highest = max(-lowest, highest)
            lowest = -highest
        size = max(self.size, abs(lowest), abs(highest))
        if highest - lowest > NOISE * size:
            return lowest, highest
        middle = (lowest + highest) / 2 if max(-lowest, highest) > NOISE * size else 0.0
        margin = FLAT_MARGIN * size or 1.0
        return middle - margin, middle + margin

    def _scalars(self, values: Array) -> Array:
        if self.negligible:
            return np.zeros(values.shape[:-1])
        if self.component is not None:
            return np.where(values[..., OBSERVED] > 1 / 2, values[..., self.component], np.nan)
        return values[..., 0] if values.shape[-1] == 1 else np.linalg.norm(values, axis=-1)


def quantities_of(snapshot: Snapshot) -> list[Quantity]:
    """Controls, state, targets with their misfits, adjoint, multipliers and the error indicator, in this order."""
    brief = snapshot.brief()
    names = list(snapshot.fields)
    controls = [
        replace(quantity, size=_size_of_bounds(name, brief))
        for name in filter(is_control_field, names)
        for quantity in _displayed(snapshot, name, "control", name.removeprefix("control_"))
    ]
    states = _displayed(snapshot, "state", "state", "state")
    compared = [quantity for comparison in brief.comparisons for quantity in _compared(comparison)]
    adjoints = _displayed(snapshot, "adjoint", "adjoint", "adjoint")
    if _is_mere_rounding(snapshot, compared):
        adjoints = [replace(quantity, negligible=True) for quantity in adjoints]
        controls = [replace(quantity, negligible=control_name(quantity.name) in brief.centred) for quantity in controls]
    multipliers = [
        quantity for name in names if name.startswith("multiplier_") for quantity in _multipliers(snapshot, name)
    ]
    indicators = _displayed(snapshot, INDICATOR_FIELD, "indicator", "error indicator")
    return [*controls, *states, *compared, *adjoints, *multipliers, *indicators]


def _displayed(snapshot: Snapshot, name: str, kind: str, title: str) -> list[Quantity]:
    """One for a field, one for each part of a mixed one, and none if there is no such field."""
    if name not in snapshot.fields:
        return []
    quantities = []
    for label, field in sampling.displayed({title: snapshot.fields[name]}).items():
        is_scalar = field.expression.ufl_shape in ((), (1,))
        quantities.append(Quantity(label if is_scalar else f"|{label}|", kind, name, field))
    return quantities


def _compared(comparison: Comparison) -> list[Quantity]:
    titles = {"state": "{}", "final_state": "final {}", "flux": "|flux {}|"}[comparison.name]
    target = Quantity(titles.format("target"), "target", comparison.name, comparison.field, TARGET, comparison.final)
    try:
        ranges = target.ranges
    except InputError:  # Some data, such as those at quadrature points, compile in an integral alone.
        warn(comparison.field.part.mesh, f"objective.{comparison.name}: has no values at points to show")
        return []
    if np.isnan(ranges).all():
        return []
    misfit = replace(target, title=titles.format("misfit"), kind="misfit", component=MISFIT, size=target.magnitude)
    return [target, misfit]


def _multipliers(snapshot: Snapshot, name: str) -> list[Quantity]:
    """An interior point method leaves a trace of a multiplier where its constraint is not active."""
    constraint = name.removeprefix("multiplier_")
    title = f"multiplier of {constraint}"
    active = _displayed(snapshot, f"active_{constraint}", "multiplier", title)
    if active and not active[0].magnitude:
        return [replace(active[0], title=f"{title} (inactive)", negligible=True)]
    return _displayed(snapshot, name, "multiplier", title)


def _size_of_bounds(field_name: str, brief: Brief) -> float:
    """That of the bound which is nearest to zero without being it. The other may be far from any value."""
    bounds = brief.bounds.get(control_name(field_name), {})
    sizes = [float(abs(bound[np.isfinite(bound)]).max(initial=0.0)) for bound in bounds.values()]
    return min(filter(None, sizes), default=0.0)


def _is_mere_rounding(snapshot: Snapshot, compared: list[Quantity]) -> bool:
    """Whether the whole objective is, so that nothing else drives the adjoint and the controls that follow it."""
    mesh = snapshot.mesh
    lengths = np.sort(np.ptp(bounding_box(mesh), axis=0))[-mesh.topology.dim :]
    squares = lengths.prod() * snapshot.scheme.weights.sum() * sum(quantity.size**2 for quantity in compared)
    squares += sum(fit.log.weights @ fit.log.values**2 for fit in snapshot.brief().fits)
    return bool(abs(snapshot.objective) < EXACT_FIT**2 * squares)


def span_of(arrays: list[Array]) -> tuple[float, float]:
    """The least and the greatest of their finite values."""
    values = np.concatenate([array[np.isfinite(array)] for array in arrays])
    return (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
