"""The readings of sensors, as they are given and as a state reproduces them."""

from dataclasses import dataclass

from fecontrol.parallel import Array


@dataclass(frozen=True)
class SensorLog:
    """The readings that count. Every rank has all of them.

    Attributes:
        names: That of each sensor.
        points: A row of coordinates for each sensor.
        sensors: The sensor of each reading.
        times: Its time, which is zero in a stationary problem.
        values: What it has read.
        weights: The factor on its square.
    """

    names: list[str]
    points: Array
    sensors: Array
    times: Array
    values: Array
    weights: Array


@dataclass(frozen=True)
class Fit:
    """A `log`, and the value that has been `computed` for each of its readings."""

    log: SensorLog
    computed: Array

    @property
    def misfits(self) -> Array:
        return self.computed - self.log.values
