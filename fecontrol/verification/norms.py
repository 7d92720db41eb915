"""The distance of a solution from known fields, over space and time."""

from dataclasses import replace

import numpy as np
import ufl

from fecontrol.data.conversion import Data, read_data
from fecontrol.data.fields import Field
from fecontrol.data.sampled import inset
from fecontrol.errors import InputError
from fecontrol.fem.symbolic import Expression
from fecontrol.mesh.parts import Part, reference_vertices, rounding_of
from fecontrol.parallel import Array, largest, summed
from fecontrol.results.snapshot import Snapshot
from fecontrol.results.solution import Solution
from fecontrol.time.assembly import Assembler, Values
from fecontrol.time.terminals import timed_terminals

type Norms = dict[str, dict[str, float]]

HAIR = 1e-9
"""The share of a cell or a step by which samples keep inside it."""
ENTITIES_IN_A_BATCH = 50_000
"""How many cells are sampled together, which bounds the memory of the samples."""


def error_norms(
    solution: Solution,
    *,
    state: Data = None,
    flux: Data = None,
    adjoint: Data = None,
    adjoint_flux: Data = None,
    control: Data = None,
) -> Norms:
    """For each field given, the L1, L2 and Linf errors, and the H1, H2 or Hdiv errors where its space has them.

    Args:
        solution: A fresh or a loaded solution.
        state: The exact state, as data on the solution's mesh.
        flux: The exact flux.
        adjoint: The exact adjoint.
        adjoint_flux: The exact adjoint flux.
        control: The exact control.

    Example:
        >>> solution = fc.Problem(fc.Elliptic(rod), fc.Tracking(state=0), fc.Control(l2=1)).solve()
        >>> round(fc.error_norms(solution, state=2)["state"]["L2"], 12)
        2.0
    """
    if not isinstance(solution, Solution):
        raise InputError(f"error_norms: expected a Solution, not {type(solution).__name__}")
    given = {"state": state, "flux": flux, "adjoint": adjoint, "adjoint_flux": adjoint_flux, "control": control}
    errors: dict[str, Field] = {}
    for name, value in given.items():
        if value is None:
            continue
        if name not in solution._snapshot.fields:
            raise InputError(f"exact.{name}: this problem has no such field")
        computed = solution._snapshot.fields[name]
        clock = computed.assembler.clock
        exact = read_data(value, clock, f"exact.{name}", computed.degree + 3, computed.expression.ufl_shape)
        if clock.times is None and timed_terminals(exact):
            raise InputError(f"exact.{name}: depends on time, but the solution is stationary")
        errors[name] = _difference(computed, exact)
        if name == "control":
            errors |= _rebuilt_controls(solution._snapshot, exact)
    norms: Norms = {}
    # Fields on one part share two kernels.
    for key in dict.fromkeys(map(_place, errors.values())):
        norms |= _norms({name: error for name, error in errors.items() if _place(error) == key})
    for name in given:
        if name in errors and solution.converged and not np.isfinite(norms[name]["L2"]):
            raise InputError(f"exact.{name}: is not finite (NaN or infinite) somewhere in the domain")
    return {name: norms[name] for name in errors}


def _place(error: Field) -> tuple[int, bool, int | None]:
    """A key that is the same for fields on one part of one mesh."""
    part = error.part
    return id(error.assembler), part.on_boundary, None if part.whole else id(part)


def _difference(computed: Field, exact: Expression) -> Field:
    return replace(computed, expression=computed.assembler.clock.mean(computed.expression) - exact)


def _rebuilt_controls(snapshot: Snapshot, exact: Expression) -> dict[str, Field]:
    """The errors of a cellwise constant control that converge faster than its own."""
    errors = {}
    if snapshot.control_means is not None:
        computed = snapshot.fields["control"]
        means = snapshot.control_means(exact)
        difference = _difference(computed, means.expression)
        errors["projected_control"] = replace(difference, values={**computed.values, **means.values})
    if "postprocessed_control" in snapshot.fields:
        errors["postprocessed_control"] = _difference(snapshot.fields["postprocessed_control"], exact)
    return errors


def _norms(errors: dict[str, Field]) -> Norms:
    """Those of `errors` on one part."""
    first = next(iter(errors.values()))
    assembler = first.assembler
    values = {symbol: rows for error in errors.values() for symbol, rows in error.values.items()}
    integrands = {(name, norm): value for name, error in errors.items() for norm, value in _integrands(error).items()}
    squares = sum(integrands[name, "L2"] for name in errors) * first.part.measure
    degree = max(assembler.quadrature.fine, *map(assembler.quadrature.ceiling, squares.integrals()))
    integrals = _integrals(list(integrands.values()), first.part.measure(degree=degree), values, assembler)
    norms: Norms = {name: {} for name in errors}
    for (name, norm), integral in zip(integrands, integrals, strict=True):
        norms[name][norm] = float(integral if norm == "L1" else np.sqrt(integral))
    maxima = _maxima([integrands[name, "L1"] for name in errors], values, first.part, assembler)
    for name, maximum in zip(errors, maxima, strict=True):
        norms[name]["Linf"] = maximum
    return norms


def _integrands(error: Field) -> dict[str, Expression]:
    """The length of the error for L1, and the square of each other norm's integrand."""
    value = error.expression
    length = ufl.sqrt(_square(value)) if value.ufl_shape else abs(value)
    result = {"L1": length, "L2": _square(value)}
    if "H1" in error.norms:
        result["H1"] = _square(ufl.grad(value))
    if "H2" in error.norms:
        result["H2"] = _square(ufl.grad(ufl.grad(value)))
    if "Hdiv" in error.norms:
        result["Hdiv"] = _square(ufl.div(value)) + _square(value)
    return result


def _square(value: Expression) -> Expression:
    return ufl.inner(value, value)


def _integrals(integrands: list[Expression], measure: ufl.Measure, values: Values, assembler: Assembler) -> Array:
    """Over space and time, with the exact fields at the instants of each row's rule."""
    bundle = assembler.bundle(integrands, measure)
    totals = np.zeros(len(integrands))
    for row, row_weight in enumerate(assembler.scheme.weights):
        for instant, weight in zip(*assembler.scheme.error_rule(row), strict=True):
            totals += row_weight * weight * assembler.integrals(bundle, values, row, instant)
    return summed(assembler.comm, totals)


def _maxima(lengths: list[Expression], values: Values, part: Part, assembler: Assembler) -> list[float]:
    """The largest samples at the quadrature points and the vertices, which are drawn in a hair since data may jump."""
    corners = reference_vertices(part)
    corners = corners + max(HAIR, inset(assembler.mesh)) * (corners.mean(axis=0) - corners)
    kernel = assembler.sampler(ufl.as_vector(lengths), np.vstack([corners, assembler.points(part)]), mean=False)
    entities = part.integration_entities
    # Evaluation is collective, so every rank takes as many batches as the busiest.
    most = int(largest(assembler.comm, len(entities)))
    maxima = np.zeros(len(lengths))
    for step in range(assembler.scheme.steps):
        for instant in _ends_and_middle(assembler.scheme.times, step):
            expression = assembler.load(kernel, values, step * assembler.scheme.stages, instant)
            for first in range(0, most, ENTITIES_IN_A_BATCH):
                samples = expression.eval(assembler.mesh, entities[first : first + ENTITIES_IN_A_BATCH])
                # NumPy finds a maximum far faster along contiguous memory.
                by_field = samples.reshape(-1, len(lengths)).T.copy()
                maxima = np.maximum(maxima, by_field.max(axis=1, initial=0))
    return [largest(assembler.comm, maximum) for maximum in maxima]


def _ends_and_middle(times: Array | None, step: int) -> Array:
    if times is None:
        return np.zeros(1)
    length = times[step + 1] - times[step]
    hair = max(HAIR * length, rounding_of(times))
    return times[step] + np.array([hair, length / 2, length - hair])
