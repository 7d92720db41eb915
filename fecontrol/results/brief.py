"""What a problem has asked of its solution, which pictures, tables and the report set beside it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from fecontrol.data.fields import Field
from fecontrol.mesh.parts import Part
from fecontrol.objectives.readings import Fit
from fecontrol.parallel import Array

TARGET = 0
MISFIT = 1
OBSERVED = 2
"""The components of a comparison's field. The last is one where the target has any weight, and zero elsewhere."""


@dataclass(frozen=True)
class Comparison:
    """A target, and the misfit to it. Of vectors it has the lengths.

    Attributes:
        name: What is tracked, such as "state".
        field: Has the components `TARGET`, `MISFIT` and `OBSERVED`, on the part where that is done.
        final: Whether only the last time counts.
    """

    name: str
    field: Field
    final: bool


@dataclass(frozen=True)
class Brief:
    """Only a fresh result knows any of this.

    Attributes:
        comparisons: One for each target.
        fits: One for each set of sensors.
        bounds: By a control's name and then by "lower" and "upper". Amplitudes have a bound each, and a field has its
            widest one. There is a row for each of the control's own.
        approaches: By the name of a bound on the state, a row of state and bound where they are closest in each row.
        places: The parts of named numbers that do not act on the whole domain.
        sources: The points of each control that has any.
        centred: The controls whose l2 cost pulls them towards zero.
    """

    comparisons: Sequence[Comparison] = ()
    fits: Sequence[Fit] = ()
    bounds: Mapping[str | None, Mapping[str, Array]] = field(default_factory=dict)
    approaches: Mapping[str, Array] = field(default_factory=dict)
    places: Mapping[str, Part] = field(default_factory=dict)
    sources: Mapping[str | None, Array] = field(default_factory=dict)
    centred: Collection[str | None] = ()
