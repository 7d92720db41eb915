"""Checks of data, made where the forms will evaluate them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl

from fecontrol.errors import InputError
from fecontrol.fem.symbolic import Expression, is_number
from fecontrol.mesh.parts import Part
from fecontrol.parallel import Array, anywhere, smallest
from fecontrol.time.assembly import Assembler, Values


def require_finite(
    arrays: Sequence[Array],
    data: Mapping[str, tuple[Expression, Part]],
    owner: str,
    assembler: Assembler,
    values: Values | None = None,
) -> None:
    """Check assembled `arrays`; only if one is not finite, search the `data` for the cause."""
    if not anywhere(assembler.comm, [not np.isfinite(array).all() for array in arrays]):
        return
    for key, (value, part) in data.items():
        rows = assembler.samples(value, part, values=values)
        if any(anywhere(assembler.comm, ~np.isfinite(samples)) for samples in rows):
            owner = key
            break
    raise InputError(f"{owner}: is not finite (NaN or infinite) somewhere in the domain")


def require_positive(
    value: Expression,
    part: Part,
    key: str,
    assembler: Assembler,
    *,
    or_zero: bool = False,
    values: Values | None = None,
) -> None:
    """Check a scalar, or the leading minors of a matrix's symmetric part, in every step."""
    if is_number(value):
        samples: Any = [value.value]
    elif value.ufl_shape:
        symmetric = ufl.sym(value)
        sizes = range(1, value.ufl_shape[0] + 1)
        corners = [ufl.as_matrix([[symmetric[i, j] for j in range(size)] for i in range(size)]) for size in sizes]
        samples = assembler.samples(ufl.as_vector([ufl.det(corner) for corner in corners]), part, values=values)
    else:
        samples = assembler.samples(value, part, values=values)
    for sample in samples:
        lowest = smallest(assembler.comm, np.where(np.isfinite(sample), sample, np.nan))
        if np.isnan(lowest):
            raise InputError(f"{key}: is not finite (NaN or infinite) somewhere in the domain")
        if lowest < 0 or (lowest == 0 and not or_zero):
            raise InputError(f"{key}: {'must not be negative' if or_zero else 'is not positive definite everywhere'}")
