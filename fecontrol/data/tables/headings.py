"""What the heading of a column says: its name, its unit, and whether it is a coordinate, a time or a counter."""

import re
from collections.abc import Mapping
from enum import IntEnum


def _by_spelling(sizes: Mapping[str, float]) -> dict[str, float]:
    return {spelling: size for spellings, size in sizes.items() for spelling in spellings.split()}


METRES = _by_spelling(
    {
        "nm": 1e-9,
        "um μm micron microns": 1e-6,
        "mm millimeter millimeters millimetre millimetres": 1e-3,
        "cm centimeter centimeters centimetre centimetres": 1e-2,
        "dm": 0.1,
        "m meter meters metre metres": 1.0,
        "km": 1e3,
        "in inch inches": 0.0254,
        "ft foot feet": 0.3048,
    }
)
SECONDS = _by_spelling(
    {
        "ns": 1e-9,
        "us μs": 1e-6,
        "ms msec millis milliseconds": 1e-3,
        "s sec secs second seconds": 1.0,
        "min mins minute minutes": 60.0,
        "h hr hrs hour hours": 3600.0,
        "d day days": 86400.0,
        "a yr year years": 365.25 * 86400.0,
    }
)

TIMESTAMPS = re.compile(r"timestamp|unix(time)?(stamp)?|epoch(time)?")
DATES = re.compile(r"date|datetime|datum")
CALENDAR = {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H", "minute": "%M", "second": "%S"}
"""The columns of a date that is spread over several, with their codes for `strptime`."""

_TIMES = re.compile(
    r"(elapsed|flow|physical|relative|simulation|solution)?time(elapsed|value)?|elapsed|zeit"
    rf"|xvalue|seconds|minutes|hours|days|{TIMESTAMPS.pattern}"
)
_UNIT = re.compile(r"\s*(?:\[([^\[]*)\]|\(([^(]*)\)|/(.*)| in (\S+))$")
_PLACE = "(?:coord|coords|coordinates?|loc|location|pos|position|points?)"
_AXIS = re.compile(rf"([xyz]){_PLACE}?|{_PLACE}([xyz])|(?:points|coordinates)([012])")
_LABELS = re.compile(
    r"(node|cell|element|point|scan|record|sample|row|sensor|probe|channel|station|run)?"
    r"(number|num|no|nr|id|ids|index|name|label)?"
)
_SENSORS = re.compile(r"(sensor|probe|channel|station|thermocouple|well)(number|num|no|nr|id|name|label)?|name|label")
_BOOKKEEPING = re.compile(r"vtk\w+|arclength|pointsmagnitude|timestep|alarm\d+|unnamed\d+")
_LONGEST = 200  # characters of a heading that are looked at, which bounds the cost of the patterns


class Spelling(IntEnum):
    """How a heading names an axis. Where a table has several spellings, the first one counts."""

    PLAIN = 0  # x, x [m]
    SUFFIXED = 1  # x_m
    WORDY = 2  # X Location, x-coordinate, Points:0


def without_unit(heading: str) -> str:
    """`x [m]`, `x (m)`, `x/m` and `x in m` are all `x`."""
    return _UNIT.sub("", heading[:_LONGEST]).strip()


def bare_name(heading: str) -> str:
    """Also without a unit that follows a comma, as in `Temp, °C (serial number)`."""
    return without_unit(heading).partition(", ")[0]


def unit_of(heading: str, known: Mapping[str, float]) -> str:
    """The unit that `heading` states in lower case, or "". Only a `known` one counts as a suffix, as in `x_mm`."""
    name = without_unit(heading)
    if name.casefold() in known and len(name) > 2:
        return name.casefold()
    suffix = _split_suffix(name, known)[1]
    found = _UNIT.search(heading[:_LONGEST])
    if suffix or found is None:
        return suffix
    return "".join(found.groups("")).strip().casefold()


def letters(heading: str) -> str:
    """The name without its unit, letter case and punctuation, so that `Time_Stamp` is `timestamp`."""
    return re.sub(r"[\W_]", "", _split_suffix(bare_name(heading), SECONDS)[0].casefold())


def axis_of(heading: str) -> tuple[int, Spelling] | None:
    """The axis that `heading` names, counted from 0, and how it does so."""
    name, suffix = _split_suffix(without_unit(heading), METRES)
    found = _AXIS.fullmatch(re.sub(r"[\s_:.-]", "", name.casefold()))
    if found is None:
        return None
    axis = "xyz012".index("".join(found.groups(""))) % 3
    if len(name) > 1:
        return axis, Spelling.WORDY
    return axis, Spelling.SUFFIXED if suffix else Spelling.PLAIN


def names_time(heading: str) -> bool:
    """Whether `heading` can only mean the time. `T` and `t_min` may be temperatures, and do not count."""
    return bool(_TIMES.fullmatch(letters(heading)))


def names_label(heading: str) -> bool:
    """Whether the column counts or names its rows, or is bookkeeping of the program that wrote it."""
    name = re.sub(r"[\W_]", "", without_unit(heading).casefold())
    return bool(_LABELS.fullmatch(name) or _BOOKKEEPING.fullmatch(name))


def names_sensor(heading: str) -> bool:
    """Whether the column says which sensor each row is from."""
    return bool(_SENSORS.fullmatch(letters(heading)))


def _split_suffix(name: str, known: Mapping[str, float]) -> tuple[str, str]:
    found = re.fullmatch(r"(.*?[^\s_,])[\s_,]+(?:in_)?([^\s_,]+)", name)
    if found and found[2].casefold() in known:
        return found[1], found[2].casefold()
    return name, ""
