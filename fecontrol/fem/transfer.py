"""Carry fields to discontinuous Lagrange functions, and those to other meshes."""

from collections.abc import Callable
from typing import Any

import basix.ufl
import dolfinx
import numpy as np

from fecontrol.errors import InputError
from fecontrol.fem.data import Refreshed
from fecontrol.fem.fields import Field
from fecontrol.fem.parts import bounding_box
from fecontrol.parallel import Array, anywhere, total


def nodal_element(cell: basix.CellType, degree: int, shape: tuple[int, ...] = ()) -> Any:
    """Discontinuous, with its nodes inside the cell, where a discontinuous field has only one value."""
    variant = basix.LagrangeVariant.gl_centroid if degree else basix.LagrangeVariant.unset
    return basix.ufl.element("DG", cell, degree, variant, shape=shape or None)


def nodal_space(mesh: dolfinx.mesh.Mesh, degree: int, shape: tuple[int, ...]) -> dolfinx.fem.FunctionSpace:
    return dolfinx.fem.functionspace(mesh, nodal_element(mesh.basix_cell(), degree, shape))


def discontinuous(field: Field) -> Callable[[int], dolfinx.fem.Function]:
    """The interpolant of a field in a step. The function is reused from call to call."""
    assembler = field.assembler
    function = dolfinx.fem.Function(nodal_space(assembler.mesh, field.degree, field.expression.ufl_shape))
    kernel = assembler.sampler(field.expression, function.function_space.element.interpolation_points)

    def in_step(step: int) -> dolfinx.fem.Function:
        function.interpolate(assembler.load(kernel, field.values, step))
        function.x.scatter_forward()
        return function

    return in_step


class Carrier:
    """Evaluates a field at the nodes of a discontinuous `function` on another mesh, or another partition.

    Nodes just outside the field's mesh, as on a curved boundary, take the nearest cell's polynomial.
    Those further out get zero, and `uncovered` is their share.
    """

    def __init__(self, field: Field, mesh: dolfinx.mesh.Mesh) -> None:
        source = field.assembler.mesh
        if source.geometry.dim != mesh.geometry.dim:
            raise InputError(
                f"the field is {source.geometry.dim}-dimensional, but the mesh is {mesh.geometry.dim}-dimensional"
            )
        self._source, self._times = discontinuous(field), field.assembler.clock.times
        self.function = dolfinx.fem.Function(nodal_space(mesh, field.degree, field.expression.ufl_shape))
        self._cells = np.arange(len(self.function.function_space.dofmap.list), dtype=np.int32)
        spaces = self.function.function_space, self._source(0).function_space
        size = float(np.linalg.norm(np.diff(bounding_box(source), axis=0)))
        cell_size = size / source.topology.index_map(source.topology.dim).size_global ** (1 / source.topology.dim)
        for padding in 1e-12 * size, cell_size / 2:
            self._owners = dolfinx.fem.create_interpolation_data(*spaces, self._cells, padding=padding)
            missed = np.asarray(self._owners.src_owner) < 0
            if not anywhere(mesh.comm, missed):
                break
        self.uncovered = total(mesh.comm, missed) / total(mesh.comm, missed.size)
        self._step = -1

    def at(self, time: float) -> dolfinx.fem.Function:
        """The field in the step that holds `time`."""
        step = step_holding(self._times, time)
        if step != self._step:
            self._step = step
            self.function.interpolate_nonmatching(self._source(step), self._cells, self._owners)
            self.function.x.scatter_forward()
        return self.function


class Carried(Refreshed):
    """A field of another mesh as data that depend on time."""

    def __init__(self, carrier: Carrier) -> None:
        super().__init__(carrier.function.function_space)
        self._carrier, self.timed = carrier, True

    def sample(self, time: float, into: dolfinx.fem.Function) -> None:
        into.x.array[:] = self._carrier.at(time).x.array


def step_holding(times: Array | None, time: float) -> int:
    return 0 if times is None else int(np.clip(np.searchsorted(times, time) - 1, 0, len(times) - 2))
