"""What a snapshot keeps of one control. Nothing here holds the system or its factorisations."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dolfinx
import numpy as np

from fecontrol.constraints.control import variation_name
from fecontrol.constraints.variation import TotalVariation
from fecontrol.controls.actuators import Amplitudes, PointSources
from fecontrol.controls.base import Projected
from fecontrol.controls.extension import extended
from fecontrol.controls.nodal import as_nodal
from fecontrol.controls.projection import SingleControl
from fecontrol.controls.slot import Slot
from fecontrol.controls.variational import VariationalControl
from fecontrol.data.bounds import HUGE
from fecontrol.data.fields import Field
from fecontrol.fem.symbolic import Expression
from fecontrol.optimization.run import Outcome
from fecontrol.parallel import Array, largest, smallest, total
from fecontrol.results.probes import widest
from fecontrol.results.snapshot import Jumps, control_field
from fecontrol.time.assembly import Assembler

BOUND_DEGREE = 1
"""A bound is looked at in the vertices."""


class CapturedControl:
    """The discrete `control` of a `slot` at its `point` in an `outcome`, for a problem with this `assembler`.

    Attributes:
        name: That of the control, or None for a single one.
        fields: A function that builds each of its fields, by name.
        amplitudes: As a solution presents them, or None.
        means: For a cellwise constant control, gives the cell means of an expression.
        place: The part that a number acts on, unless that is the whole domain or its field shows it.
        points: Those of point sources.
        centred: Whether an l2 cost pulls it towards zero.
    """

    def __init__(
        self, slot: Slot, control: SingleControl, point: Projected, outcome: Outcome, assembler: Assembler
    ) -> None:
        self.name = slot.name
        self._control = control
        self._point = point
        self._jump_threshold = outcome.jump_thresholds.get(variation_name(slot.name), 0.0)

        self.amplitudes: Array | None = None
        if isinstance(control, Amplitudes):
            self.amplitudes = control.presented(point)
            if slot.name is None and slot.space == "scalar" and not slot.settings.shape:
                self.amplitudes = self.amplitudes[..., None]

        self.fields: dict[str, Callable[[], Field]] = {}
        # A named number may be a conductivity, of which a picture would show nothing.
        if slot.space != "points" and (slot.space != "scalar" or slot.name is None):
            self.fields[control_field(slot.name)] = partial(_field, control, point, assembler)
        is_everywhere = control.part.whole and not control.part.on_boundary
        self.place = None if self.fields or slot.space == "points" or is_everywhere else control.part
        self.points = control.points if isinstance(control, PointSources) else None
        self.centred = bool(slot.settings.l2) and slot.settings.reference is None
        self.means: Callable[[Expression], Field] | None = None
        if slot.space == "constant" and slot.name is None and slot.assembler is assembler:
            self.means = partial(_cell_means, control)
            if slot.port is not None and control.l2 and not (control.tv or slot.settings.couples_steps):
                build_formula = slot.formula_builder(assembler.quadrature.fine)
                self.fields["postprocessed_control"] = partial(_projected_adjoint, build_formula, outcome.adjoints)

    def statistics(self) -> dict[str, Any]:
        statistics = self._control.statistics(self._point)
        if self._control.tv:
            heights = self._heights(TotalVariation(as_nodal(self._control)))
            statistics["jumps"] = int(total(self._control.assembler.comm, heights != 0))
        return statistics

    def bounds(self) -> dict[str, Array]:
        """Those that are given, with a row for each of its own: a column for each amplitude, or a field's widest."""
        control = self._control
        comm = control.assembler.comm
        bounds = {}
        for side, extreme in ("lower", smallest), ("upper", largest):
            if getattr(control.settings, side) is None:
                continue
            if isinstance(control, VariationalControl):
                if side in control.bounds:
                    field = Field(control.assembler, control.bounds[side], {}, control.part, BOUND_DEGREE)
                    values = widest(field, side)[:, None]
                    bounds[side] = np.where(abs(values) > HUGE, np.copysign(np.inf, values), values)
                continue
            nodal = as_nodal(control)
            rows = np.asarray(getattr(nodal, side))
            if isinstance(control, Amplitudes):
                bounds[side] = np.hstack(comm.allgather(np.array(rows)))
            else:
                bounds[side] = np.array([[extreme(comm, row[nodal.present])] for row in rows])
        return bounds

    def jumps(self) -> Jumps | None:
        """None unless the control has a `tv` cost and no time, and lives on an interval."""
        assembler = self._control.assembler
        if not self._control.tv or assembler.clock.times is not None or assembler.mesh.topology.dim != 1:
            return None
        variation = TotalVariation(as_nodal(self._control))
        heights = self._heights(variation)
        found = heights != 0
        positions = np.concatenate(assembler.comm.allgather(variation.corners[found, 0, 0]))
        heights = np.concatenate(assembler.comm.allgather(heights[found]))
        order = np.argsort(positions)
        return Jumps(self._leftmost_value(), positions[order], heights[order])

    def _heights(self, variation: TotalVariation) -> Array:
        """Differences up to the threshold are no jumps."""
        differences = variation.jumps.apply(self._point.coefficients.ravel())
        return differences * (abs(differences) > self._jump_threshold)

    def _leftmost_value(self) -> float:
        control = as_nodal(self._control)
        places = np.where(control.present, control.space.tabulate_dof_coordinates()[: control.size, 0], np.inf)
        leftmost = (np.inf, 0.0)
        if places.size:
            leftmost = (places.min(), self._point.coefficients[0, places.argmin()])
        return float(min(control.assembler.comm.allgather(leftmost))[1])


def _field(control: SingleControl, point: Projected, assembler: Assembler) -> Field:
    if control.function is not None and control.function.ufl_element().has_custom_quadrature:
        field = extended(as_nodal(control), point.coefficients)
    else:
        field = control.field(point)
    return field if field.assembler is assembler else field.held_through(assembler)


def _projected_adjoint(build_formula: Callable[[], VariationalControl], adjoints: Array) -> Field:
    formula = build_formula()
    return formula.field(formula.project(-adjoints / formula.l2))


def _cell_means(control: SingleControl, value: Expression) -> Field:
    nodal = as_nodal(control)
    means = dolfinx.fem.Function(nodal.space)
    return Field(nodal.assembler, means, {means: nodal.averages.of(value)}, nodal.part, 0)
