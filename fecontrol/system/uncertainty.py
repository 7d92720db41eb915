"""How well the readings of sensors determine a few parameters.

With the sensitivities S of N weighted misfits to the p parameters that lie on no bound, the covariance
is  s^2 inv(S' S),  where s^2 is the sum of the squared misfits over N - p. S' S is the Gauss-Newton Hessian of the
misfit alone, so a cost on the parameters does not make them look better determined than the data do.
"""

from typing import Any

import numpy as np

from fecontrol.controls.actuators import Amplitudes
from fecontrol.linalg.scaling import or_one
from fecontrol.mesh.parts import warn
from fecontrol.objectives.observations import Observations
from fecontrol.parallel import Array, anywhere
from fecontrol.results.snapshot import amplitude_label
from fecontrol.system.model import Model
from fecontrol.system.system import System

MOST_PARAMETERS = 50
"""Each takes a solve, and a longer table of correlations would not be read."""
ALIKE = 0.99
"""Beyond this correlation, the data cannot tell two parameters apart."""
UNRESOLVED = 1e-7
"""A combination of parameters whose effect is below this share of their own has none, but for rounding."""
ON_BOUND = 1e-9
"""A parameter this close to a bound, relative to its value, lies on it."""
NO_EFFECT = 1e-12
"""A parameter is without effect if doubling it changes the readings by less than this share of their size."""


def fit_report(system: System, states: Array, controls: Array) -> dict[str, Any] | None:
    """The summary's entry for a fit, or None if the problem is none."""
    sensors = [summand for summand in system.integrals.summands if isinstance(summand, Observations)]
    if len(sensors) < len(system.integrals.summands) or not sensors or not _has_few_parameters(system):
        return None
    comm = system.assembler.comm
    labels, directions, values = _parameters(system, controls)
    model = Model(system, states, controls)

    def seen(trajectory: Array) -> Array:
        return np.concatenate([observations.seen(trajectory) for observations in sensors])

    responses = [seen(model.jacobian.solve(model.load(direction))) for direction in directions]
    # The triangular factors of the ranks' shares have the singular values of the whole, without squaring them.
    own = np.linalg.qr(np.reshape(responses, (len(labels), len(seen(states)))).T, mode="r")
    sensitivities = np.vstack(comm.allgather(own))
    readings = sum(observations.count for observations in sensors)
    squares = 2 * system.objective.value(states, controls)
    deviation = np.sqrt(squares / (readings - len(labels))) if readings > len(labels) else np.inf
    size = comm.allreduce(float(np.sum(seen(states) ** 2))) ** 0.5
    sensitivities[:, (np.linalg.norm(sensitivities, axis=0) * abs(values) < NO_EFFECT * size) & (values != 0)] = 0
    errors, correlations = comm.bcast(_scatter(sensitivities))

    pairs = np.argwhere(np.triu(abs(correlations) > ALIKE, k=1))
    alike = [[labels[first], labels[second]] for first, second in pairs]
    _warn(system, alike, [label for label, error in zip(labels, errors, strict=True) if np.isinf(error)])
    errors = np.multiply(errors, deviation, out=errors, where=np.isfinite(errors))
    return {
        "readings": readings,
        "residual_deviation": float(deviation),
        "standard_errors": dict(zip(labels, errors.tolist(), strict=True)),
        "correlations": {
            label: dict(zip(labels, row, strict=True)) for label, row in zip(labels, correlations.tolist(), strict=True)
        },
        "indistinguishable": alike,
    }


def _has_few_parameters(system: System) -> bool:
    """Whether all controls are a few steady amplitudes, which nothing but their own bounds restricts."""
    count = 0
    for factor in system.factors:
        if not isinstance(factor, Amplitudes) or factor.assembler.scheme.rows > 1 or factor.integral_bounded:
            return False
        count += factor.count
    return count <= MOST_PARAMETERS and not system.constraints.given()


def _parameters(system: System, controls: Array) -> tuple[list[str], list[Array], Array]:
    """The label, the trajectory of a unit change and the value of each amplitude that is free to move."""
    comm = system.assembler.comm
    labels = []
    directions: list[Array] = []
    values = []
    for name, factor, columns in zip(system.names, system.factors, system.control.variable.columns, strict=True):
        assert isinstance(factor, Amplitudes)
        own = controls[0, columns]
        near = ON_BOUND * abs(own)
        held = (own <= factor.lower[0] + near) | (own >= factor.upper[0] - near) | ((own == 0) & (factor.l1 > 0))
        for index, value in enumerate(np.concatenate(comm.allgather(own))):
            unit = np.arange(factor.size) == index
            if anywhere(comm, held & unit):
                continue
            row = np.zeros(system.control.size)
            row[columns] = unit
            labels.append(amplitude_label(name, index, factor.count))
            directions.append(system.assembler.steady(row))
            values.append(value)
    return labels, directions, np.array(values)


def _scatter(sensitivities: Array) -> tuple[Array, Array]:
    """The standard errors for misfits of unit variance, which may be infinite, and the correlations."""
    count = sensitivities.shape[1]
    if not count:
        return np.zeros(0), np.zeros((0, 0))
    units = or_one(np.linalg.norm(sensitivities, axis=0))
    _, strengths, modes = np.linalg.svd(np.vstack([sensitivities / units, np.zeros((count, count))]))
    spread = modes.T / np.maximum(strengths, UNRESOLVED**2)
    unresolved = np.linalg.norm(modes[strengths < UNRESOLVED], axis=0) > np.sqrt(UNRESOLVED)
    # A parameter that takes no part in an unresolved combination holds rounding of it, which must not count.
    spread[np.ix_(~unresolved, strengths < UNRESOLVED)] = 0
    sizes = np.linalg.norm(spread, axis=1)
    correlations = np.clip((spread / sizes[:, None]) @ (spread / sizes[:, None]).T, -1, 1)
    np.fill_diagonal(correlations, 1.0)
    return np.where(unresolved, np.inf, sizes / units), correlations


def _warn(system: System, alike: list[list[str]], undetermined: list[str]) -> None:
    mesh = system.assembler.mesh
    for first, second in alike:
        warn(mesh, f"the data cannot tell {first} from {second}: their correlation exceeds {ALIKE} in size")
    others = [label for label in undetermined if not any(label in pair for pair in alike)]
    if others:
        warn(mesh, f"the data do not determine {', '.join(others)}")
