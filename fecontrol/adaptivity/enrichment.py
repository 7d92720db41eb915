"""Richer discretisations that hold the present one: of the next degree in space, or of a higher order in time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import dolfinx
import numpy as np
import scipy.sparse

from fecontrol.adaptivity.cells import shared_among_cells
from fecontrol.controls.slot import Slot
from fecontrol.equations.essential import leaves
from fecontrol.fem import spaces
from fecontrol.linalg.operators import SparseOperator
from fecontrol.mesh.hierarchy import interpolation
from fecontrol.parallel import Array, summed
from fecontrol.system.discretization import Discretization
from fecontrol.time.scheme import TimeScheme
from fecontrol.time.schemes import halved, scheme_for

NEXT_SPACE = {"constant": "linear", "linear": "quadratic"}
HALVING_GAIN = 7 / 8
"""The share of its error that the objective loses under dG(1) when the steps are halved, since it is of third order."""


class Enrichment(ABC):
    """A `rich` discretisation beside a `plain` one.

    Attributes:
        gain: The share of the plain one's error that the rich one is known to remove.
    """

    plain: Discretization
    rich: Discretization
    gain = 1.0

    @abstractmethod
    def embedded(self, states: Array) -> Array:
        """A plain trajectory of the state's space, as a rich one."""

    def in_rich_rows(self, rows: Array) -> Array:
        """A plain trajectory of any space, with a row for each of the rich scheme's."""
        return rows

    @abstractmethod
    def detail(self, states: Array) -> Array:
        """What the plain space lacks of a rich trajectory."""

    @abstractmethod
    def plain_share(self, residual: Array) -> Array:
        """A rich `residual` that acts as this one does on plain trajectories, and that no `detail` sees."""

    @abstractmethod
    def localized(self, terms: Array) -> Array:
        """The integral over time of `terms` for the rich coefficients, by this rank's cells or by the steps."""


class InSpace(Enrichment):
    """One more degree for the state, and unless the controls are `held`, for them too."""

    def __init__(self, plain: Discretization, held: bool) -> None:
        equation = plain.equation.restated(plain.equation.mesh, enriched=True)
        self.plain = plain
        names = {slot.name: slot.space if held else _richer_space(slot) for slot in _fields(plain)}
        self.rich = _keeping_rules(plain, plain.derived(equation, plain.assembler.scheme, names))
        self._embedding = _Interpolation(plain.equation.space, equation.space)
        self._restriction = _Interpolation(equation.space, plain.equation.space)

    def embedded(self, states: Array) -> Array:
        return self._embedding.apply(states)

    def restricted(self, residual: Array) -> Array:
        """A rich residual, tested with the plain functions."""
        return self._embedding.apply(residual, transpose=True)

    def detail(self, states: Array) -> Array:
        return states - self.embedded(self._restriction.apply(states))

    def plain_share(self, residual: Array) -> Array:
        return self._restriction.apply(self.restricted(residual), transpose=True)

    def localized(self, terms: Array) -> Array:
        return shared_among_cells(self.rich.equation.space, self.rich.assembler.scheme.weights @ terms)


class InTime(Enrichment):
    """dG(1) for dG(0), and halved steps for dG(1)."""

    def __init__(self, plain: Discretization) -> None:
        scheme = plain.assembler.scheme
        assert scheme.times is not None
        times = scheme.times
        if scheme.degree:
            times = halved(times, np.ones(scheme.steps, dtype=bool))
            self.gain = HALVING_GAIN
        self.plain = plain
        names = {slot.name: slot.space for slot in _fields(plain)}
        # A copy of the equation, which would otherwise trade the factorisations that it keeps for the rich ones.
        equation = plain.equation.restated(plain.equation.mesh)
        self.rich = _keeping_rules(plain, plain.derived(equation, scheme_for(times, 1), names))
        self._embedding = _sampling(scheme, self.rich.assembler.scheme.centres)

    def embedded(self, states: Array) -> Array:
        return self.in_rich_rows(states)

    def in_rich_rows(self, rows: Array) -> Array:
        return self._embedding @ np.asarray(rows)

    def detail(self, states: Array) -> Array:
        return states - self.plain_share(states)

    def plain_share(self, residual: Array) -> Array:
        return self._embedding @ (self._projection @ np.asarray(residual))

    def localized(self, terms: Array) -> Array:
        by_row = self.rich.assembler.scheme.weights * summed(self.rich.assembler.comm, terms.sum(axis=1))
        return by_row.reshape(self.plain.assembler.scheme.steps, -1).sum(axis=1)

    @cached_property
    def _projection(self) -> scipy.sparse.csr_array:
        """That of L2. The rows of each scheme are orthogonal."""
        plain, rich = (side.assembler.scheme.weights for side in (self.plain, self.rich))
        return scipy.sparse.diags_array(1 / plain) @ self._embedding.T @ scipy.sparse.diags_array(rich)


class _Interpolation:
    """From a `source` to a `target` on the same mesh, part by part if they are mixed."""

    def __init__(self, source: dolfinx.fem.FunctionSpace, target: dolfinx.fem.FunctionSpace) -> None:
        self._sizes = {False: spaces.owned_size(target), True: spaces.owned_size(source)}
        self._parts = []
        for (given, columns), (wanted, rows) in zip(_collapsed(source), _collapsed(target), strict=True):
            self._parts.append((SparseOperator(interpolation(given, wanted)), rows, columns))

    def apply(self, trajectory: Array, transpose: bool = False) -> Array:
        result = np.empty((len(trajectory), self._sizes[transpose]))
        for operator, rows, columns in self._parts:
            read, written = (rows, columns) if transpose else (columns, rows)
            result[:, written] = operator.apply(np.ascontiguousarray(trajectory[:, read]), transpose)
        return result


def _collapsed(space: dolfinx.fem.FunctionSpace) -> Iterator[tuple[dolfinx.fem.FunctionSpace, Array | slice]]:
    """Each part that is not mixed, with the places that this rank's coefficients of it have in the whole."""
    if not space.ufl_element().is_mixed:
        yield space, slice(None)
        return
    for leaf in leaves(space):
        alone, places = leaf.collapse()
        yield alone, np.ravel(places)[: spaces.owned_size(alone)]


def _fields(discretization: Discretization) -> list[Slot]:
    return [slot for slot in discretization.slots if not slot.settings.has_amplitudes]


def _richer_space(slot: Slot) -> str:
    """Where a control can be variational, it has no error of its own."""
    settings = slot.settings
    if slot.port is not None and not (settings.h1 or settings.couples_steps):
        return "variational"
    # Newton's method takes no bound on the rate of a continuous control.
    return slot.space if settings.rate is not None else NEXT_SPACE.get(slot.space, slot.space)


def _keeping_rules(plain: Discretization, rich: Discretization) -> Discretization:
    for given, slot in zip(plain.slots, rich.slots, strict=True):
        slot.rule = given.rule
    return rich


def _sampling(scheme: TimeScheme, times: Array) -> scipy.sparse.csr_array:
    """Takes the trajectories of a `scheme` to their values at these `times`."""
    entries = [(index, *share) for index, time in enumerate(times) for share in scheme.shares_at(time).items()]
    rows, columns, values = zip(*entries, strict=True)
    return scipy.sparse.csr_array((values, (rows, columns)), (len(times), scheme.rows))
