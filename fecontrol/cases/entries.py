"""Read single entries of a case file as words, constants, data or places."""

import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import dolfinx
import ufl

from fecontrol.cases.formulas import Formulas, Value
from fecontrol.data.conversion import Data
from fecontrol.data.symbols import STATE, Symbol
from fecontrol.errors import InputError
from fecontrol.fem.symbolic import Expression
from fecontrol.mesh.distribution import GroupedMesh
from fecontrol.parallel import Array
from fecontrol.text import naming
from fecontrol.time.terminals import Time

type Entry = Any
"""Whatever TOML allows as the value of a key. Nothing about it has been checked."""
type Condition = Expression | Callable[[Array], bool]


def word(entry: Entry) -> Entry:
    """A choice, whatever its letter case. What is no text is left for its receiver to refuse."""
    if isinstance(entry, str):
        return entry.strip().lower()
    return entry


class Constants:
    """Reads constant entries with the `definitions` of a case, and remembers every formula that it evaluates."""

    def __init__(self, definitions: Mapping[str, Entry]) -> None:
        self._formulas = Formulas(definitions)
        self._seen: list[str] = []

    def numbers(self, entry: Entry, key: str) -> Any:
        """A float, or lists of floats that are nested as the entry is."""
        if isinstance(entry, list):
            return [self.numbers(item, key) for item in entry]
        return float(self.evaluate(entry, key, symbols={}))

    def evaluate(self, entry: Entry, key: str, symbols: Mapping[str, Value]) -> Value:
        """One number or formula, which may depend on `symbols`."""
        with naming(key):
            if isinstance(entry, bool) or not isinstance(entry, str | int | float):
                raise InputError(f"expected a number or a formula, not {entry!r:.60}")
            if isinstance(entry, str):
                self._seen.append(entry)
            return self._formulas.expression(entry, symbols)

    def used_names(self, also: list[Entry]) -> set[str]:
        """The names that the entries read so far and `also` reach, directly or through definitions."""
        formulas = [*self._seen, *(entry for entry in also if isinstance(entry, str))]
        return self._formulas.mentioned(formulas)


class DataReader:
    """Reads the entries that may vary over a mesh.

    Args:
        constants: Knows the definitions of the case.
        mesh: The mesh, whose coordinates are x, y and z.
        data: The functions that the `[data.NAME]` tables give, by name.
        controls: The names of the controls.
        in_time: Whether formulas may depend on t.
    """

    def __init__(
        self,
        constants: Constants,
        mesh: GroupedMesh,
        data: Mapping[str, dolfinx.fem.Function],
        controls: Collection[str],
        *,
        in_time: bool,
    ) -> None:
        self._constants = constants
        self._mesh = mesh
        self._symbols = dict(zip("xyz", ufl.SpatialCoordinate(mesh), strict=False))
        if in_time:
            self._symbols["t"] = Time(mesh)
        self._symbols |= data
        self._symbols |= {name: Symbol(mesh, name) for name in controls}

    def data(self, entry: Entry, key: str, **more_symbols: Expression) -> Data:
        """A scalar, a list for a vector or a matrix, or a dict with such data for each region."""
        if isinstance(entry, list):
            return [self.data(item, key, **more_symbols) for item in entry]
        if isinstance(entry, dict):
            return {region: self.data(item, f"{key}.{region}", **more_symbols) for region, item in entry.items()}
        if isinstance(entry, float):  # A bound may be infinite, which no formula may.
            return entry
        return self._constants.evaluate(entry, key, self._symbols | more_symbols)

    def data_of_state(self, entry: Entry, key: str) -> Data:
        """Data that may hold the symbol of the state."""
        return self.data(entry, key, state=Symbol(self._mesh, STATE))

    def function_of_state(self, entry: Entry, key: str) -> Callable[[Expression], Data]:
        """The same as a function of the state."""

        def function(state: Expression) -> Data:
            return self.data(entry, key, state=state)

        # A trial call makes its mistakes and its names known before a solve asks for it.
        function(self._symbols["x"])
        return function

    def place(self, entry: Entry, key: str) -> str | Condition:
        """A name, or a condition that picks cells."""
        if isinstance(entry, bool) or not isinstance(entry, str | int):
            raise InputError(f"{key}: expected the name of a region or boundary, or a condition such as 'x < 0.5'")
        text = str(entry)
        if text in self._mesh.groups or not re.search("[<>=]", text):
            return text
        return self.condition(entry, key)

    def condition(self, entry: Entry, key: str) -> Condition:
        """A condition on the place, which may depend neither on time nor on a control."""
        symbols = {name: symbol for name, symbol in self._symbols.items() if not isinstance(symbol, Time | Symbol)}
        value = self._constants.evaluate(entry, key, symbols)
        if isinstance(value, float):  # It holds everywhere or nowhere.
            return lambda x: value != 0
        return value
