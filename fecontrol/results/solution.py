"""The answer as users see it: fields, figures, and a summary of them."""

import base64
import copy
import io
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from fecontrol.data.fields import Field
from fecontrol.data.sampled import Stepwise
from fecontrol.data.transfer import Carrier
from fecontrol.errors import InputError, suggestion
from fecontrol.fem.points import read_points
from fecontrol.fem.symbolic import Expression
from fecontrol.mesh.parts import require_supported, warn
from fecontrol.parallel import Array, together
from fecontrol.results import listing, pictures, saving, storage
from fecontrol.results.probes import values_at
from fecontrol.results.report.page import table
from fecontrol.results.snapshot import INDICATOR_FIELD, Jumps, Snapshot, control_field
from fecontrol.text import file_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

type SolutionField = dolfinx.fem.Function | Expression | Field
"""A DOLFINx function where the field is one, and a UFL expression otherwise. In time, a sequence of these."""


class Solution:
    """A solved problem, from `Problem.solve`, `Problem.simulate` or `load`.

    A field is a DOLFINx function, or a UFL expression where it is none, and None if the problem has no such field.
    In time it is a sequence with an entry for each of the `instants`. A boundary control has meaning on its
    boundary alone, and one that is discontinuous between facets is a function on a submesh.

    Every rank must ask for a field or the summary together. A notebook shows a solution's summary and its picture.

    Attributes:
        mesh: The mesh of the fields.
        times: The ends of the time steps, or None for a stationary problem.
        instants: The times of the entries of its fields and of the rows of its amplitudes, or None. Under dG(0) these
            are the ends of the steps, up to which each holds. Under dG(1) each step has two, at a third and at its end.
        objective: The whole cost.
        optimality: The relative residual of the optimality conditions.
        converged: Whether that met the tolerance.
        iterations: The optimiser's steps.
        history: A row of figures for each of them.
        amplitudes: Those of a single control that has any; a row for each instant, unless it is steady.

    Example:
        >>> solution = fc.Problem(fc.Elliptic(rod), fc.Tracking(state=1), fc.Control(l2=1e-3, upper=5)).solve()
        >>> solution.converged, solution.summary()["control"]["max"]
        (True, 5.0)
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self.mesh: dolfinx.mesh.Mesh = snapshot.mesh
        self.times: Array | None = copy.copy(snapshot.times)
        self.instants: Array | None = None if snapshot.times is None else snapshot.scheme.instants.copy()
        self.objective: float = snapshot.objective
        self.optimality: float = snapshot.optimality
        self.converged: bool = snapshot.converged
        self.iterations: int = snapshot.iterations
        self.history: list[dict[str, Any]] = copy.deepcopy(snapshot.history)
        self.amplitudes: Array | None = copy.copy(snapshot.amplitudes)

    @cached_property
    def state(self) -> SolutionField:
        """The state y."""
        return self._field("state")

    @cached_property
    def flux(self) -> SolutionField | None:
        """The flux -A grad y of a built-in equation."""
        return self._field("flux")

    @cached_property
    def adjoint(self) -> SolutionField:
        """The adjoint z, with the sign for which l2 u + z = 0 holds without bounds. A simulation has none."""
        return self._field("adjoint")

    @cached_property
    def adjoint_flux(self) -> SolutionField | None:
        """The adjoint's flux, for a built-in equation."""
        return self._field("adjoint_flux")

    @cached_property
    def control(self) -> SolutionField:
        """The control u, if there is a single one and it is a field. A steady one is no sequence of steps."""
        return self._field("control")

    @cached_property
    def controls(self) -> dict[str, Any]:
        """Each named control's field, or its number or amplitudes, with a row for each instant unless it is steady."""
        result = {}
        for name, amplitudes in self._snapshot.controls.items():
            if amplitudes is None:
                result[name] = self._field(control_field(name))
            else:
                result[name] = amplitudes.copy() if amplitudes.ndim else float(amplitudes)
        return result

    @cached_property
    def standard_errors(self) -> dict[str, float]:
        """For a fit of a few steady numbers to sensors, that of each one which lies on no bound. Otherwise empty."""
        return self._snapshot.standard_errors()

    @cached_property
    def correlations(self) -> dict[str, dict[str, float]]:
        """Those between the numbers of such a fit, by both names."""
        return copy.deepcopy(self._snapshot.summary().get("fit", {}).get("correlations", {}))

    @cached_property
    def postprocessed_control(self) -> SolutionField | None:
        """For a cellwise constant control, the projection of -z / l2, which is one order more accurate."""
        return self._field("postprocessed_control")

    @cached_property
    def multipliers(self) -> dict[str, SolutionField]:
        """The density of each constraint's multiplier, by its name; for "tv" or "tv_NAME", the field Phi."""
        return self._group("multiplier_")

    @cached_property
    def active_sets(self) -> dict[str, SolutionField]:
        """For each constraint, a function that is one where it is active."""
        return self._group("active_")

    @cached_property
    def estimate(self) -> float | None:
        """The exact objective minus the computed one, as estimated by a solve with `estimate` or `adapt`."""
        return self._snapshot.summary().get("estimate", {}).get("error")

    @cached_property
    def error_indicator(self) -> dolfinx.fem.Function | None:
        """Each cell's share in the `estimate`. In time, the shares add up to the part that the mesh causes."""
        return self._field(INDICATOR_FIELD)

    @cached_property
    def jumps(self) -> Jumps | None:
        """Those of a stationary control with a `tv` cost on an interval."""
        return copy.deepcopy(self._snapshot.jumps())

    def summary(self) -> dict[str, Any]:
        """The figures of the run, as the command line prints them."""
        return copy.deepcopy(self._snapshot.summary())

    def at(self, points: ArrayLike, name: str = "state") -> Array:
        """A field's values, with an entry for each point. In time there is such a row for each of the `instants`.

        A steady field has no rows, and a vector has a last axis for its components. Where cells meet, the value is the
        mean of theirs. Every rank gets the values at its own points, wherever in the mesh they lie.

        Args:
            points: A row of coordinates for each point. On an interval they may be plain numbers.
            name: The field, such as "control", "control_NAME" for a named one, "adjoint" or "flux".

        Example:
            >>> fc.Problem(fc.Elliptic(rod, source=8)).simulate().at([0.25, 0.5]).round(6)
            array([0.75, 1.  ])
        """
        fields = self._snapshot.fields
        comm = self.mesh.comm
        with together(comm):
            if not isinstance(name, str) or name not in fields:
                raise InputError(f"name: the result has no field '{name}'; {suggestion(str(name), fields)}")
            own = read_points(points, self.mesh, "points")
        asked = comm.allgather(own)
        distinct, numbers = np.unique(np.vstack(asked), axis=0, return_inverse=True)
        start = sum(map(len, asked[: comm.rank]))
        field = fields[name]
        values = values_at(field, distinct, "points")[:, numbers[start : start + len(own)]]
        values = values.reshape(*values.shape[:2], *field.expression.ufl_shape)
        return values[0] if self.times is None or field.steady else values

    def plot(self) -> "Figure":
        """The picture that `save` writes, as a Matplotlib figure. Every rank gets one."""
        return pictures.figure_of(self._snapshot)

    def transfer(self, name: str, mesh: dolfinx.mesh.Mesh, *, final: bool = False) -> dolfinx.fem.Function:
        """A field as data on another mesh. It is zero where this solution's mesh does not reach.

        Args:
            name: The field, such as "state" or "multiplier_tv".
            mesh: The other mesh.
            final: Whether to take the last time step alone, as stationary data.
        """
        fields = self._snapshot.fields
        if not isinstance(name, str) or name not in fields or fields[name].on_boundary:
            known = [key for key, field in fields.items() if not field.on_boundary]
            raise InputError(f"the result has no field '{name}' in its domain; {suggestion(str(name), known)}")
        require_supported(mesh, "mesh")
        carrier = Carrier(fields[name], mesh)
        if carrier.uncovered == 1:
            raise InputError("the result's mesh and this one do not overlap")
        if carrier.uncovered:
            warn(mesh, f"the result does not cover the mesh: '{name}' is zero at {carrier.uncovered:.1%} of its nodes")
        if final or self._snapshot.times is None or fields[name].steady:
            return carrier.at(np.inf)
        return Stepwise(carrier.function.function_space, self._snapshot.scheme, carrier.in_row)

    def save(self, directory: str | Path) -> None:
        """Write the result, its report, its picture, its tables and its ParaView files.

        Args:
            directory: Where to write. An earlier result there is replaced in one step.
        """
        saving.save(self._snapshot, file_name(directory))

    def __repr__(self) -> str:
        status = "converged" if self.converged else "NOT converged"
        figures = f"objective {self.objective:.10g}, optimality {self.optimality:.1e}, {self.iterations} iterations"
        return f"<Solution: {status}, {figures}>"

    def _repr_html_(self) -> str:
        """What a notebook shows."""
        rows = [*listing.summary_rows(self.summary()), *listing.amplitude_rows(self._snapshot)]
        picture = io.BytesIO()
        self.plot().savefig(picture, format="png")
        source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
        return f'{table("", [], rows)}<img alt="The controls, the state and the adjoint" src="{source}">'

    def _field(self, name: str) -> SolutionField | None:
        field = self._snapshot.fields.get(name)
        if field is None or (self._snapshot.times is not None and not field.steady):
            return field
        return field[0]

    def _group(self, prefix: str) -> dict[str, SolutionField]:
        names = [name for name in self._snapshot.fields if name.startswith(prefix)]
        return {name.removeprefix(prefix): self._field(name) for name in names}


def load(directory: str | Path, comm: MPI.Comm = MPI.COMM_WORLD) -> Solution:
    """The solution that `Solution.save` or `--output` wrote, on a mesh of its own.

    Args:
        directory: The output directory, or the manifest in it.
        comm: The ranks that share the mesh, which need not be as many as wrote it.

    Example:
        >>> solution = fc.Problem(fc.Elliptic(rod), fc.Tracking(state=1), fc.Control(l2=1e-3)).solve()
        >>> solution.save("result")
        >>> fc.load("result").objective == solution.objective
        True
    """
    path = file_name(directory)
    if path.suffix != ".json" or path.is_dir():
        path /= storage.MANIFEST
    return Solution(storage.read(path, comm))
