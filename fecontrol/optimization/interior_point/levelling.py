"""Make a control with a total variation exactly constant on its plateaus, where the barrier has left it nearly so."""

from dataclasses import replace

import numpy as np

from fecontrol.constraints.terms import Kind
from fecontrol.controls.nodal import as_nodal
from fecontrol.errors import ConvergenceError
from fecontrol.linalg.matrices import to_scipy
from fecontrol.linalg.pieces import Pieces
from fecontrol.optimization.interior_point.conditions import Assessment, BarrierProblem, BarrierTerm, Unknowns
from fecontrol.parallel import Array, largest

JUMP_IN_GAP_ROOTS = 10
"""A relative difference of the control is a jump if it exceeds the root of the relative gap by this factor."""
SHARES = (1.0, 1e-1, 1e-2, 1e-3, 1e-4)
"""These shares of that threshold are tried in turn, since a true jump may be smaller than it."""
DUAL_TOLERANCES = 100
"""The adjoint and the multipliers stay as they are, and must fit the level control within so many tolerances."""


def jump_threshold(problem: BarrierProblem, entry: BarrierTerm, point: Unknowns, status: Assessment) -> float:
    """Where the exact jump is zero, the barrier leaves one of at most the gap's root."""
    spread = largest(problem.comm, abs(status.controls - problem.reference.controls)[:, entry.term.columns])
    return JUMP_IN_GAP_ROOTS * np.sqrt(min(status.complementarity, 1.0)) * max(spread, entry.magnitude(point))


def levelled(problem: BarrierProblem, point: Unknowns, status: Assessment) -> tuple[Assessment, Unknowns] | None:
    """A point with level plateaus that meets the tolerance too, or None if there is none to be found."""
    entries = [entry for entry in problem.terms if entry.term.kind is Kind.VARIATION]
    if not entries or not status.gap:
        return status, point
    thresholds = [jump_threshold(problem, entry, point, status) for entry in entries]
    model = problem.model
    found = None
    for share in SHARES:
        edges = [
            to_scipy(entry.term.operator.matrix).indices.reshape(-1, 2)[abs(entry.values(point))[:, 0] <= share * most]
            for entry, most in zip(entries, thresholds, strict=True)
        ]
        controls = _means(problem, status.controls, Pieces(np.vstack(edges), status.controls.size, problem.comm))
        trial = point | {"control": controls}
        try:
            if not problem.singular:
                trial["state"] = point["state"] + model.jacobian.solve(model.load(controls - point["control"]))
            result = problem.assess(trial)
        except ConvergenceError:
            break
        # The iterate's multipliers bound the optimum from below, so a rise of the objective adds to the gap.
        rise = max(result.objective - status.objective, 0.0)
        complementarity = status.complementarity * (1 + rise / status.gap)
        certified = replace(result, dual_error=status.dual_error, complementarity=complementarity)
        if result.dual_error <= DUAL_TOLERANCES * problem.tolerance and certified.optimality <= problem.tolerance:
            found = certified, trial
            break
    # An assessment moves the model of a nonlinear problem.
    problem.model = model
    return found


def _means(problem: BarrierProblem, controls: Array, pieces: Pieces) -> Array:
    """The mean of each piece, within the bounds of all its cells. Integrals of the control stay as they are."""
    control = problem.control

    def combined(values: Array, operation: np.ufunc) -> Array:
        return pieces.combined(np.broadcast_to(values, controls.shape).ravel(), operation).reshape(controls.shape)

    volumes = np.concatenate([as_nodal(factor).weights for factor in control.factors])
    joined = combined(np.ones(1), np.add) > 1
    means = np.divide(
        combined(volumes * controls, np.add), combined(volumes, np.add), out=controls.copy(), where=joined
    )
    lower = combined(control.lower, np.maximum)
    upper = combined(control.upper, np.minimum)
    return control.variable.completed(np.clip(means, lower, upper))
