"""Boundary conditions that fix coefficients of the state."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import dolfinx
import numpy as np
import ufl

from fecontrol.data.averages import nodal_measure
from fecontrol.data.symbols import is_open
from fecontrol.equations.components import nodal_components
from fecontrol.errors import InputError
from fecontrol.fem import inheritance, spaces
from fecontrol.fem.inheritance import inherited
from fecontrol.fem.subspaces import Path, part_of, subspace
from fecontrol.fem.symbolic import Expression, Instant, is_number
from fecontrol.linalg.operators import SparseOperator
from fecontrol.linalg.plans import Structure
from fecontrol.linalg.solvers import ConstrainedSolver
from fecontrol.mesh.distribution import lineage_to
from fecontrol.mesh.parts import Part, cell_entities, exterior
from fecontrol.parallel import Array, anywhere
from fecontrol.time.assembly import Assembler


class Essential(ABC):
    """A condition on the coefficients `dofs` of a `space`. `fixed` marks those among this rank's own."""

    def __init__(self, space: dolfinx.fem.FunctionSpace, dofs: Array) -> None:
        self.space = space
        self.fixed = spaces.owned(spaces.tally(space, dofs)) > 0

    @abstractmethod
    def values(self, assembler: Assembler) -> Array:
        """A trajectory of the fixed coefficients, which are the means over each step."""


class Given(Essential):
    """A condition that DOLFINx already holds, with the values that it has now.

    Args:
        function: Has those values at the coefficients `dofs`.
        dofs: Those that it fixes.
        path: The component that it is for.
        is_time: Whether its value is the time instead.
        key: Its name in messages.
    """

    def __init__(self, function: dolfinx.fem.Function, dofs: Array, path: Path, is_time: bool, key: str) -> None:
        super().__init__(function.function_space, dofs)
        self._values = spaces.owned(function)[self.fixed]
        self._path = path
        self._is_time = is_time
        self._key = key

    @classmethod
    def of(cls, space: dolfinx.fem.FunctionSpace, condition: "dolfinx.fem.DirichletBC | Given", key: str) -> "Given":
        comm = space.mesh.comm
        if isinstance(condition, Given):
            return condition
        if not isinstance(condition, dolfinx.fem.DirichletBC):
            raise InputError(f"{key}: expected a condition from dolfinx.fem.dirichletbc, not {condition!r:.60}")
        function = dolfinx.fem.Function(space)
        dofs = condition.dof_indices()[0]
        foreign = not _numbered_alike(space, condition.function_space) or (dofs >= len(function.x.array)).any()
        if anywhere(comm, foreign):
            raise InputError(
                f"{key}: belongs to another space; build it on the equation's space, "
                "or on space.sub(i) rather than its collapsed copy"
            )
        if not anywhere(comm, dofs.size):
            raise InputError(
                f"{key}: fixes no coefficient; its facets were not found, or the space is discontinuous "
                "and needs the condition imposed weakly in the residual"
            )
        condition.set(function.x.array)
        values = spaces.owned(function).copy()
        # Where the owner of a coefficient does not list it, the ranks that do give its value.
        listings = spaces.owned(spaces.tally(space, np.unique(dofs)))
        unlisted = (listings > 0) & ~np.isin(np.arange(len(values)), dofs)
        function.x.scatter_reverse(dolfinx.la.InsertMode.add)
        values[unlisted] = spaces.owned(function)[unlisted] / listings[unlisted]
        if anywhere(comm, ~np.isfinite(values)):
            raise InputError(f"{key}: is not finite (NaN or infinite) somewhere on the boundary")
        path = tuple(condition.function_space.component())
        return cls(spaces.assign(function, values), dofs, path, isinstance(condition.g, Instant), key)

    def check_times(self, times: Array | None) -> None:
        if self._is_time and times is None:
            raise InputError(f"{self._key}: its value is the time, but the equation is stationary")

    def values(self, assembler: Assembler) -> Array:
        if self._is_time:
            means = [np.dot(*assembler.scheme.data_rule(row)) for row in range(assembler.scheme.rows)]
            return np.outer(means, np.ones(len(self._values)))
        return assembler.steady(self._values)

    def moved(self, space: dolfinx.fem.FunctionSpace) -> "Given":
        """The same trace in a `space` that holds this one, on the same mesh or on one that descends from it."""
        mesh = space.mesh
        lineage = lineage_to(mesh, self.space.mesh.ufl_domain())
        coefficients = np.zeros(len(self.fixed))
        coefficients[self.fixed] = self._values
        known = inherited(spaces.function_of(self.space, coefficients), mesh)
        function = dolfinx.fem.Function(space)
        for source, target in zip(inheritance.leaves(known), inheritance.leaves(function), strict=True):
            target.interpolate(source)
        function.x.scatter_forward()
        dofs = []
        for dimension, entities in self._entities():
            if lineage is not None:
                entities, _ = lineage.heirs(mesh, dimension, entities, np.zeros(len(entities)))
            dofs.append(_closures(subspace(space, self._path), dimension)[entities].ravel())
        return Given(function, np.concatenate(dofs), self._path, self._is_time, self._key)

    def _entities(self) -> Iterator[tuple[int, Array]]:
        """Those on whose closure it holds, by dimension: boundary facets, and then any that these do not explain."""
        mesh = self.space.mesh
        top = mesh.topology.dim
        target = subspace(self.space, self._path)
        fixed = spaces.function_of(self.space, self.fixed).x.array > 0
        unexplained = fixed.copy()
        for dimension, among in (top - 1, exterior(mesh).entities), *((lower, None) for lower in range(top, -1, -1)):
            closures = _closures(target, dimension)
            entities = np.flatnonzero(fixed[closures].all(axis=1) & unexplained[closures].any(axis=1))
            if among is not None:
                entities = np.intersect1d(entities, among)
            yield dimension, entities
            unexplained &= spaces.tally(self.space, closures[entities]).x.array == 0
            if not anywhere(mesh.comm, unexplained):
                return
        raise InputError(f"{self._key}: fixes coefficients that make up no part of the mesh, so it cannot be refined")


class Interpolated(Essential):
    """The state, or its component at a `path`, interpolates `value` on the facets of `part`."""

    def __init__(self, space: dolfinx.fem.FunctionSpace, part: Part, value: Expression, path: Path = ()) -> None:
        self._target = subspace(space, path)
        super().__init__(space, spaces.dofs_on(self._target, part))
        self._path = path
        self._value = value

    def values(self, assembler: Assembler) -> Array:
        if is_number(self._value) and self._target.element.interpolation_ident:
            return assembler.steady(np.full(self.fixed.sum(), float(self._value)))
        function = dolfinx.fem.Function(self.space)
        spaces.owned(function)[:] = self.fixed
        cells = np.flatnonzero(function.x.array[spaces.cell_dofs(self.space)].any(axis=1)).astype(np.int32)
        target = reduce(dolfinx.fem.Function.sub, self._path, function)
        kernels = [
            (leaf, assembler.sampler(value, leaf.function_space.element.interpolation_points))
            for leaf, value in _leaf_values(target, self._value)
        ]
        varies = any(kernel.varies for _, kernel in kernels)
        rows = []
        for step in range(assembler.scheme.rows if varies else 1):
            for leaf, kernel in kernels:
                leaf.interpolate(assembler.load(kernel, {}, step), cells)
            rows.append(spaces.owned(function)[self.fixed])
        return np.array(rows) if varies else assembler.steady(rows[0])


@dataclass(frozen=True)
class Driven:
    """Nodal values that depend on a control.

    Attributes:
        fixed: Marks their coefficients among this rank's own.
        form: Tests the values by a rule on the nodes.
        weights: What it gives for the value one.
    """

    fixed: Array
    form: ufl.Form
    weights: Array


def dirichlet_condition(
    part: Part, value: Expression, path: Path, key: str, assembler: Assembler
) -> Interpolated | Driven:
    """The state, or its component at a `path`, takes a `value` on a `part`. The value may hold controls."""
    space = assembler.space
    if not is_open(value):
        return Interpolated(space, part, value, path)
    target = subspace(space, path)
    element = target.ufl_element()
    if element.is_mixed or not all(nodal_components(element)):
        raise InputError(f"{key}: a control needs a Lagrange component, whose coefficients are its nodal values")
    test = part_of(ufl.TestFunction(space), path)
    measure = nodal_measure(element, part)
    ones = dolfinx.fem.Constant(space.mesh, np.ones(value.ufl_shape))
    fixed = spaces.owned(spaces.tally(space, spaces.dofs_on(target, part))) > 0
    return Driven(fixed, ufl.inner(value, test) * measure, assembler.vector(ufl.inner(ones, test) * measure, {}))


class NormalFlux(Essential):
    """The inflow -p.n of a mixed flux is the L2 projection of `value` on a boundary."""

    def __init__(self, space: dolfinx.fem.FunctionSpace, part: Part, value: Expression) -> None:
        super().__init__(space, spaces.dofs_on(space.sub(0), part))
        self._part = part
        self._value = value

    def values(self, assembler: Assembler) -> Array:
        if is_number(self._value) and float(self._value) == 0:
            return assembler.steady(np.zeros(self.fixed.sum()))
        normal = ufl.FacetNormal(assembler.mesh)
        measure = self._part.measure
        trial = ufl.dot(ufl.TrialFunctions(self.space)[0], normal)
        test = ufl.dot(ufl.TestFunctions(self.space)[0], normal)
        mass = SparseOperator(assembler.operator(trial * test * measure, {}).matrix)
        solver = ConstrainedSolver(mass, ~self.fixed, Structure(dimension=1, elliptic=True, name="boundary"))
        loads = assembler.vectors(-self._value * test * measure, {})
        return loads.map(lambda rows: np.array([solver.solve(load)[self.fixed] for load in rows]))


def leaves(space: dolfinx.fem.FunctionSpace) -> list[dolfinx.fem.FunctionSpace]:
    """The sub-spaces that are not mixed themselves."""
    if not space.ufl_element().is_mixed:
        return [space]
    return [leaf for index in range(space.num_sub_spaces) for leaf in leaves(space.sub(index))]


def _closures(space: dolfinx.fem.FunctionSpace, dimension: int) -> Array:
    """The local coefficients on the closure of each entity of this `dimension`."""
    entities = cell_entities(space.mesh, dimension)
    local = [space.dofmap.dof_layout.entity_closure_dofs(dimension, index) for index in range(entities.shape[1])]
    by_cell = spaces.unrolled(space.dofmap.list[:, np.array(local, dtype=int)], space.dofmap.bs)
    index_map = space.mesh.topology.index_map(dimension)
    result = np.zeros((index_map.size_local + index_map.num_ghosts, by_cell.shape[2]), dtype=np.int32)
    result[entities] = by_cell
    return result


def _leaf_values(function: dolfinx.fem.Function, value: Expression) -> list[tuple[dolfinx.fem.Function, Expression]]:
    """Each part of a function that is not mixed, with its share of `value`. DOLFINx interpolates into no others."""
    if not function.ufl_element().is_mixed:
        return [(function, value)]
    shares = [ufl.replace(share, {function: value}) for share in ufl.split(function)]
    return [pair for part, share in zip(function.split(), shares, strict=True) for pair in _leaf_values(part, share)]


def _numbered_alike(space: dolfinx.fem.FunctionSpace, other: Any) -> bool:
    """Whether the compiled space `other` is `space` or a sub-space, or a twin that numbers its coefficients alike."""
    if other.mesh is not space.mesh._cpp_object:
        return False
    for index in other.component():
        if index >= space.num_sub_spaces:
            return False
        space = space.sub(index)
    same_element = space.element.signature == other.element.signature
    return same_element and np.array_equal(space.dofmap.list, other.dofmap.map())
