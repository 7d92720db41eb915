"""One component of a mixed or vector space, as a user names it: by an index, or by a path of indices."""

from typing import Any

import dolfinx
import ufl

from fecontrol.arguments import integer
from fecontrol.errors import InputError
from fecontrol.fem.symbolic import Expression

type Component = int | tuple[int, ...] | None
"""`i` stands for `space.sub(i)`, `(i, j)` for `space.sub(i).sub(j)`, and None for the whole space."""
type Path = tuple[int, ...]


def read_component(component: object, space: dolfinx.fem.FunctionSpace, key: str) -> Path:
    """The checked indices of a user's `component`."""
    if component is None:
        return ()
    path: list[int] = []
    for index in component if isinstance(component, tuple | list) else [component]:
        if not space.num_sub_spaces:
            raise InputError(f"{key}: the {'sub-' * bool(path)}space has no components")
        path.append(integer(index, key, 0, space.num_sub_spaces - 1))
        space = space.sub(path[-1])
    return tuple(path)


def subspace(space: dolfinx.fem.FunctionSpace, path: Path) -> dolfinx.fem.FunctionSpace:
    for index in path:
        space = space.sub(index)
    return space


def part_of(function: Any, path: Path) -> Expression:
    """The component of a function, a test function or a trial function."""
    element = function.ufl_element()
    value = function
    for index in path:
        if element.is_mixed:
            whole = ufl.Coefficient(ufl.FunctionSpace(function.ufl_function_space().ufl_domain(), element))
            value = ufl.replace(ufl.split(whole)[index], {whole: value})
        else:
            value = _entry(value, element, index)
        element = element.sub_elements[index]
    return value


def is_scalar(space: dolfinx.fem.FunctionSpace) -> bool:
    element = space.ufl_element()
    return not element.is_mixed and not element.reference_value_shape


def scalar_paths(space: dolfinx.fem.FunctionSpace) -> list[Path]:
    """Those of the components that have none themselves."""
    if not space.num_sub_spaces:
        return [()]
    return [(index, *path) for index in range(space.num_sub_spaces) for path in scalar_paths(space.sub(index))]


def _entry(value: Expression, element: Any, index: int) -> Expression:
    """The entry of a vector or a matrix that a sub-element stands for. A symmetric one counts its upper triangle."""
    if len(value.ufl_shape) == 1:
        return value[index]
    rows, columns = value.ufl_shape
    return value[[(i, j) for i in range(rows) for j in range(i if element.is_symmetric else 0, columns)][index]]
