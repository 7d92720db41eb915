"""Bounds on an integral in each step."""

from typing import Literal

import numpy as np

from fecontrol.constraints.terms import Term
from fecontrol.linalg.matrices import from_entries, offset
from fecontrol.linalg.operators import SparseOperator
from fecontrol.parallel import Array
from fecontrol.time.assembly import Assembler


def integral_terms(
    name: str, variable: Literal["state", "control"], sums: Array, lower: Array, upper: Array, assembler: Assembler
) -> list[Term]:
    """The terms for each row's product of the `variable` with the trajectory `sums`. The first rank owns their rows.

    Bounds that coincide leave no interior, and become an equation.
    """
    comm = assembler.comm
    weights = assembler.scheme.weights
    size = sums.shape[1]
    candidates = [
        ("_lower", -1.0, lower, np.isfinite(lower) & (lower < upper)),
        ("_upper", 1.0, upper, np.isfinite(upper) & (lower < upper)),
        ("", 1.0, upper, lower >= upper),
    ]
    terms = []
    for ending, sign, bound, applies in candidates:
        steps = np.flatnonzero(applies)
        if not steps.size:
            continue
        owned = steps if comm.rank == 0 else steps[:0]
        rows = np.where(sums[steps] != 0, np.arange(len(steps))[:, None], -1)
        columns = offset(sums.size, comm) + steps[:, None] * size + np.arange(size)
        operator = SparseOperator(from_entries(rows, columns, sign * sums[steps], (len(owned), sums.size), comm))
        limit = sign * bound[owned, None]
        terms.append(Term(name + ending, variable, operator, weights[owned], limit, dense=True, equality=not ending))
    return terms
