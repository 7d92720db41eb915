"""The controls of a case, from its `[control]` table or its `[controls.NAME]` tables."""

from collections.abc import Collection
from typing import Any

from fecontrol.cases.case_file import Table, Tables
from fecontrol.cases.entries import Constants, DataReader, word
from fecontrol.cases.formulas import RESERVED
from fecontrol.controls.control import COSTS, Control
from fecontrol.controls.slot import Controls, key_of, speaking_of
from fecontrol.errors import InputError


def control_names(tables: Tables) -> Collection[str]:
    """Those that formulas may use."""
    if "control" in tables and "controls" in tables:
        raise InputError("controls: give [control] or [controls.NAME], not both")
    names = tables.get("controls", {}).keys()
    for name in names:
        taken = name in RESERVED or name in tables.get("define", {}) or name in tables.get("data", {})
        if taken or not name.isidentifier():
            raise InputError(
                f"controls.{name}: needs a name of letters and digits that is not built in, nor in [define] or [data]"
            )
    return names


def build_controls(tables: Tables, constants: Constants, reader: DataReader) -> Controls | None:
    if "control" in tables:
        return _control(None, tables["control"], constants, reader)
    named = {name: _control(name, table, constants, reader) for name, table in tables.get("controls", {}).items()}
    return named or None


def _control(control_name: str | None, table: Table, constants: Constants, reader: DataReader) -> Control:
    arguments: dict[str, Any] = {}
    for name, entry in table.items():
        key = f"{key_of(control_name)}.{name}"
        if name == "on":
            arguments[name] = reader.place(entry, key)
        elif name in ("space", "steady"):
            arguments[name] = word(entry)
        elif name in (*COSTS, "points"):
            arguments[name] = constants.numbers(entry, key)
        else:
            arguments[name] = reader.data(entry, key)
    with speaking_of(control_name):
        return Control(**arguments)
