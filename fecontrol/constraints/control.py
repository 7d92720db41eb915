"""The terms that a control's bounds and nonsmooth costs bring."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse

from fecontrol.constraints.integrals import integral_terms
from fecontrol.constraints.terms import Kind, Term
from fecontrol.constraints.variation import TotalVariation
from fecontrol.controls.base import DiscreteControl
from fecontrol.controls.nodal import NodalControl, as_nodal
from fecontrol.controls.product import picking
from fecontrol.controls.slot import key_of
from fecontrol.linalg.matrices import diagonal_matrix, select_rows
from fecontrol.linalg.operators import SparseOperator
from fecontrol.linalg.rows import RowMap
from fecontrol.parallel import Array


def control_terms(control: DiscreteControl, names: Sequence[str | None]) -> list[Term]:
    """Those of each factor, on the trajectory of the whole `control`. The factors have these `names`."""
    terms = []
    for index, (name, factor) in enumerate(zip(names, control.factors, strict=True)):
        own = _factor_terms(as_nodal(factor), name)
        if factor is not control:
            share = picking(control, index)
            columns = control.variable.columns[index]
            own = [
                replace(term, operator=SparseOperator(term.operator.matrix.matMult(share)), columns=columns)
                for term in own
            ]
        terms += own
    return terms


def variation_name(name: str | None) -> str:
    """That of the total variation of the control of this `name`."""
    return "tv" if name is None else f"tv_{name}"


def _factor_terms(control: NodalControl, control_name: str | None) -> list[Term]:
    """The bounds and the L1 cost. Coefficients whose bounds coincide are fixed, and get no term."""
    assembler = control.assembler
    key = key_of(control_name)
    measure = np.outer(assembler.scheme.weights, control.weights)
    movable = control.lower < control.upper
    identity = diagonal_matrix(np.ones(measure.size), assembler.comm)
    terms = []
    for name, sign, bound in ("lower", -1.0, control.lower), ("upper", 1.0, control.upper):
        if getattr(control.settings, name) is not None:
            rows = movable & np.isfinite(bound)
            operator = SparseOperator(select_rows(identity, rows, sign))
            limit = sign * bound[rows][:, None]
            terms.append(Term(f"{key}.{name}", "control", operator, measure[rows], limit, kind=Kind.BOX))
    if control.l1:
        operator = SparseOperator(select_rows(identity, movable))
        cost = control.l1 * measure[movable]
        terms.append(Term(f"{key}.l1", "control", operator, measure[movable], cost=cost, kind=Kind.SPARSITY))
    if control.rate is not None:
        terms.append(_rate_term(control, control.rate, f"{key}.rate"))
    sums = np.broadcast_to(control.volumes, (assembler.scheme.rows, control.size))
    terms += integral_terms(
        f"{key}.integral", "control", sums, control.integral_lower, control.integral_upper, assembler
    )
    if control.tv:
        terms.append(TotalVariation(control).term(variation_name(control_name)))
    return terms


def _rate_term(control: NodalControl, rate: Array, name: str) -> Term:
    """A row for the rise and one for the fall between each two steps. Its values have the control's units."""
    comm = control.assembler.comm
    spans = control.rates.spans
    differences = control.rates.differences
    both_ways = RowMap(
        scipy.sparse.vstack([differences, -differences]), control.assembler.scheme.weights, np.tile(spans, 2)
    )
    movable = control.lower < control.upper
    rows = np.tile((movable[1:] | movable[:-1]) & np.isfinite(rate[1:]), (2, 1))
    reach = np.tile(rate[1:] * spans[:, None], (2, 1))
    measure = np.tile(np.outer(spans, control.weights), (2, 1))
    operator = SparseOperator(select_rows(both_ways.matrix(control.size, comm), rows))
    return Term(name, "control", operator, measure[rows], reach[rows][:, None])
