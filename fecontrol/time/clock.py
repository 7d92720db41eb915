"""The data of each row of a time scheme, as UFL sees them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import dolfinx
import numpy as np
import ufl

from fecontrol.errors import InputError
from fecontrol.fem.symbolic import Expression, terminals
from fecontrol.parallel import Array
from fecontrol.time.schemes import scheme_for
from fecontrol.time.terminals import Refreshed, timed_terminals


class Reading(NamedTuple):
    """How a user's data are read by a problem that has been derived from theirs.

    Attributes:
        listed_times: The ends of the steps that their lists of functions refer to, if those are not the problem's own.
        surplus: By how much the degree of data that are already interpolated is raised, where their source is known.
    """

    listed_times: Array | None = None
    surplus: int = 0


class Clock:
    """Writes the mean of an expression over a row for all rows at once, and sets its symbols for one row at a time.

    Args:
        mesh: The mesh of the expressions.
        times: The ends of the steps, or None for a stationary problem.
        degree: That of the scheme.
        reading: How data are read.
    """

    def __init__(
        self, mesh: dolfinx.mesh.Mesh, times: Array | None, degree: int = 0, reading: Reading | None = None
    ) -> None:
        self.mesh = mesh
        self.reading = reading or Reading()
        self.scheme = scheme_for(times, degree)
        self.times = self.scheme.times
        self._instants = [dolfinx.fem.Constant(mesh, 0.0) for _ in range(self.scheme.data_points)]
        self._weights = [dolfinx.fem.Constant(mesh, 0.0) for _ in range(self.scheme.data_points)]
        # These hold the beginning of the step, the row's own instant, and that of the other row of its step.
        self._ends = [dolfinx.fem.Constant(mesh, 0.0) for _ in range(3)]
        # Each symbol that depends on time has a copy for each point of the rule.
        self._copies: dict[Any, list[Any]] = {}

    def mean(self, value: Expression) -> Expression:
        """The mean of an expression under the current row's rule.

        All points of the rule go into one kernel, which then evaluates factors that depend on x alone once.
        """
        timed = timed_terminals(value)
        if not timed:
            return value
        if self.times is None:
            raise InputError("the data depend on time, but the equation is stationary")
        terms = []
        for point, weight in enumerate(self._weights):
            copies = {terminal: self._copies_of(terminal)[point] for terminal in timed}
            terms.append(weight * ufl.replace(value, copies))
        return sum(terms)

    def at_ends(self, form: ufl.Form, key: str) -> list[ufl.Form]:
        """A form at the beginning of the current row's step, and at the row's instant. It is the user's input `key`."""
        timed = timed_terminals(form)
        if any(isinstance(terminal, Refreshed) for terminal in timed):
            raise InputError(f"{key}: can depend on time through Time alone")
        return [ufl.replace(form, dict.fromkeys(timed, end)) for end in self._ends[:2]]

    def at_partner(self, form: ufl.Form) -> ufl.Form:
        """A form that has come from `at_ends`, with the instant of the step's other row in place of the row's own."""
        _, own, partner = self._ends
        return ufl.replace(form, {own: partner})

    def varies(self, item: ufl.Form | Expression) -> bool:
        """Whether a form or an expression differs from row to row."""
        return bool(timed_terminals(item)) or self.averages(item)

    def averages(self, item: ufl.Form | Expression) -> bool:
        """Whether it already holds a mean over the row, or a value at the ends of its step."""
        symbols = {id(symbol) for group in (self._weights, self._ends, *self._copies.values()) for symbol in group}
        return any(id(terminal) in symbols for terminal in terminals(item))

    def sources(self, item: ufl.Form | Expression) -> list[Refreshed]:
        """The callables that the means in `item` sample."""
        present = {id(terminal) for terminal in terminals(item)}
        sampled = [terminal for terminal in self._copies if isinstance(terminal, Refreshed)]
        return [terminal for terminal in sampled if id(self._copies[terminal][0]) in present]

    def enter(self, row: int, sources: list[Refreshed], time: float | None = None) -> None:
        """Make `row` the one that means are taken over, or take the values at one `time` in it instead."""
        scheme = self.scheme
        instants, weights = scheme.data_rule(row)
        if time is not None:
            instants = np.full(len(instants), time)
        if self.times is not None:
            start, own, partner = self._ends
            start.value = self.times[row // scheme.stages]
            own.value = scheme.instants[row]
            partner.value = scheme.instants[scheme.partner(row)]
        for point, instant in enumerate(instants):
            self._instants[point].value = instant
            self._weights[point].value = weights[point]
            for source in sources:
                source.sample(instant, self._copies[source][point])

    @property
    def samples_data(self) -> bool:
        """Whether any form so far depends on data that are sampled for each time."""
        return any(isinstance(terminal, Refreshed) for terminal in self._copies)

    def record(self, items: Iterable[ufl.Form | Expression]) -> None:
        """Fix the values that the callables in these forms or expressions take at the times that kernels ask for."""
        if self.times is None:
            return
        rules = self.scheme.data_rule, self.scheme.error_rule
        instants = [instant for rule in rules for row in range(self.scheme.rows) for instant in rule(row)[0]]
        instants.append(self.times[-1])
        for item in items:
            for source in *self.sources(item), *timed_terminals(item):
                if isinstance(source, Refreshed):
                    source.record(instants)

    def _copies_of(self, terminal: Any) -> list[Any]:
        if terminal not in self._copies:
            if isinstance(terminal, Refreshed):
                self._copies[terminal] = [dolfinx.fem.Function(terminal.function_space) for _ in self._instants]
            else:
                self._copies[terminal] = self._instants
        return self._copies[terminal]
