"""Read a case file into checked tables, and apply the command line's settings to them."""

import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from fecontrol.errors import InputError, suggestion
from fecontrol.text import naming, read_text

type Table = dict[str, Any]
type Tables = dict[str, Table]

_TABLE_KEYS = (
    "file column coordinate_columns time_column date_format length_unit time_unit missing select sheet positions"
)
_CONTROL_KEYS = (
    "space on weight actuators points steady l2 l1 tv h1 rate_l2 reference "
    "lower upper integral_lower integral_upper rate start"
)
KEYS = {
    "mesh": "box cells shape nodes file scale refine",
    "define": "",
    "data": f"{_TABLE_KEYS} average",
    "quadrature": "degree breaks",
    "equation": "method degree diffusion advection reaction source capacity guess stabilization",
    "boundary": "dirichlet neumann robin reaction where",
    "time": "end steps points initial degree",
    "objective": "state flux final_state on state_weight flux_weight final_state_weight sensors",
    "control": _CONTROL_KEYS,
    "controls": _CONTROL_KEYS,
    "constraints": (
        "state_lower state_upper state_integral_lower state_integral_upper derivative_lower derivative_upper "
        "flux_norm on"
    ),
    "solver": "tolerance max_iterations method kkt petsc estimate",
    "adapt": "tolerance max_unknowns",
    "exact": "state flux adjoint adjoint_flux control",
}
"""The keys of each table. Those of `define` are the user's own."""
SENSOR_KEYS = f"{_TABLE_KEYS} weight"
"""Those of `[objective.sensors]`."""
NAMED = ("data", "boundary", "controls")
"""Tables of tables, whose names the user chooses."""
ALTERNATIVES = {
    "mesh": [{"box", "cells", "shape"}, {"nodes"}, {"file"}],
    "time": [{"end", "steps"}, {"points"}],
    "control": [{"space"}, {"actuators"}, {"points"}],
    "controls": [{"space"}, {"actuators"}, {"points"}],
    "boundary": [{"dirichlet"}, {"neumann", "robin", "reaction"}],
}
"""Groups of keys that exclude each other. A setting of one group removes the others."""

# Text that is pasted from a web page has no-break spaces, which TOML allows only within strings.
_STRING_OR_NO_BREAK_SPACE = re.compile(r"""(?P<string>"[^"\n]*"|'[^'\n]*')|[\u00a0\u202f]""")


def read_tables(path: Path, settings: Sequence[str] = ()) -> Tables:
    """The tables of a case, with lower-case keys and absolute file names.

    Args:
        path: The case file.
        settings: Changes to it, each of the form KEY=VALUE.
    """
    text = read_text(path)
    with naming(path):
        tables = _checked(_parsed_toml(text))
        for setting in settings:
            _apply(_parsed_setting(setting), tables)
        for key, table, name in file_entries(tables):
            table[name] = _absolute(table[name], path.parent, f"{key}.{name}")
        return tables


def changed_entries(settings: Sequence[str]) -> set[str]:
    """The first two parts of each key that the `settings` change, such as "define.k"."""
    entries = set()
    for setting in settings:
        for name, table in _parsed_setting(setting).tables.items():
            entries |= {f"{name}.{key}" for key in table}
    return entries


def setting_value(text: str) -> Any:
    """What the right side of a setting spells."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):  # A word or a formula needs no quotation marks.
        return text.strip()


def file_entries(tables: Tables) -> list[tuple[str, Table, str]]:
    """For each entry that names a file: its table's key, such as "data.target", that table, and its name in it."""
    candidates = {"mesh": tables.get("mesh", {})}
    candidates["objective.sensors"] = tables.get("objective", {}).get("sensors", {})
    for name, table in tables.get("data", {}).items():
        candidates[f"data.{name}"] = table
    return [(key, table, name) for key, table in candidates.items() for name in ("file", "positions") if name in table]


def _absolute(file: Any, folder: Path, key: str) -> str:
    if not isinstance(file, str) or "\0" in file:
        raise InputError(f"{key}: expected a file name")
    path = os.path.expanduser(file.replace("\\", "/"))
    return str((folder / path).absolute())


def _parsed_toml(text: str) -> dict[str, Any]:
    text = _STRING_OR_NO_BREAK_SPACE.sub(_plain_space, text)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"is not valid TOML: {_with_line(f'{error!s:.200}', text)}") from None


def _plain_space(found: re.Match[str]) -> str:
    if found["string"] is not None:
        return found["string"]
    return " "


def _with_line(message: str, text: str) -> str:
    """Add to a message of the TOML parser the line that it is about, and a hint if the mistake is a usual one."""
    found = re.search(r"at line (\d+)", message)
    if found is None:
        return message
    line = text.split("\n")[int(found[1]) - 1].strip()
    if not line:
        return message
    message += f": {line:.80}"
    if re.search("[\u201c\u201d\u201e]", line):
        return message + '; quote with ", not with curly quotes'
    if re.search(r"=\s*-?\d+,\d", line):
        return message + "; decimals take a point, not a comma"
    return message


def _checked(document: Mapping[str, Any]) -> Tables:
    """The `document` with its names of tables and keys in lower case, all of which must be known."""
    tables = _with_known_keys(document, list(KEYS), prefix="", kind="table")
    for name, table in tables.items():
        if not isinstance(table, dict):
            raise InputError(f"{name}: expected a table, [{name}]")
        keys = KEYS[name].split()
        if name in NAMED:
            for label, inner in table.items():
                if not isinstance(inner, dict):
                    raise InputError(f"{name}.{label}: expected a table, such as [{name}.NAME] with the key {keys[0]}")
                table[label] = _with_known_keys(inner, keys, prefix=f"{name}.{label}.", kind="key")
        elif name != "define":
            tables[name] = _with_known_keys(table, keys, prefix=f"{name}.", kind="key")
    objective = tables.get("objective", {})
    if "sensors" in objective:
        if not isinstance(objective["sensors"], dict):
            raise InputError("objective.sensors: expected a table, [objective.sensors] with the key file")
        keys = SENSOR_KEYS.split()
        objective["sensors"] = _with_known_keys(objective["sensors"], keys, prefix="objective.sensors.", kind="key")
    return tables


def _with_known_keys(table: Mapping[str, Any], keys: Sequence[str], *, prefix: str, kind: str) -> Table:
    result: Table = {}
    for given, value in table.items():
        key = given.strip().lower()
        if key not in keys:
            raise InputError(f"{prefix}{given:.60}: unknown {kind}; {_hint(given, keys)}")
        if key in result:
            raise InputError(f"{prefix}{key}: is given twice, in different letter case")
        result[key] = value
    return result


def _hint(unknown: str, keys: Sequence[str]) -> str:
    homes = [f"[{name}]" for name, words in KEYS.items() if unknown.strip().lower() in words.split()]
    homes = [home for home in homes if home != "[controls]"]
    if homes:
        return f"it belongs in {' or '.join(homes)}"
    return suggestion(unknown, keys)


class _Setting(NamedTuple):
    """The `parts` of a setting's dotted key, and the `tables` that key and value spell."""

    parts: list[str]
    tables: Tables


def _parsed_setting(setting: str) -> _Setting:
    key, separator, text = setting.partition("=")
    parts = [part.strip().strip('"') for part in key.split(".")]
    if not separator or not all(parts):
        raise InputError(f"--set {setting:.60}: expected KEY=VALUE, such as mesh.cells=[64,64]")
    value = setting_value(text)
    for part in reversed(parts):
        value = {part: value}
    return _Setting(parts, _checked(value))


def _apply(setting: _Setting, tables: Tables) -> None:
    for name, changes in setting.tables.items():
        table = tables.setdefault(name, {})
        alternatives = ALTERNATIVES.get(name, [])
        # A key that reaches into an entry, such as equation.diffusion.steel, leaves the other regions as they are.
        if name in NAMED:
            for label, inner_changes in changes.items():
                _update(table.setdefault(label, {}), inner_changes, alternatives, merge=len(setting.parts) > 3)
        else:
            _update(table, changes, alternatives, merge=len(setting.parts) > 2)


def _update(table: Table, changes: Table, alternatives: list[set[str]], *, merge: bool) -> None:
    untouched = [group for group in alternatives if not group & changes.keys()]
    if len(untouched) < len(alternatives):
        for excluded in set().union(*untouched):
            table.pop(excluded, None)
    for key, value in changes.items():
        if merge and isinstance(table.get(key), dict):
            value = table[key] | value
        table[key] = value
