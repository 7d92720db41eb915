"""Which attributes of a problem's parts a user may assign to."""

import inspect
from functools import cache
from typing import ClassVar

from fecontrol.errors import InputError, suggestion


class AssignmentError(InputError, AttributeError):
    """An assignment that could have no effect. Python's own classes raise an AttributeError for it."""


class Options:
    """The constructor's arguments may be assigned to. Other annotated attributes are set once, and the rest never.

    A user's subclass may add any attributes of its own.
    """

    __slots__ = ()
    _fixed: ClassVar[tuple[str, ...]] = ()
    """Arguments that the constructor has built on."""
    _caches: ClassVar[tuple[str, ...]] = ()
    """Attributes that the solver keeps up to date."""

    def __setattr__(self, name: str, value: object) -> None:
        _require_assignable(self, name, value)
        super().__setattr__(name, value)


def assignable(part: object) -> frozenset[str]:
    """The arguments of a problem or of one of its parts that may be changed."""
    kind: type = type(part)
    if isinstance(part, Options):
        return _assignable(_own_class(kind))
    return frozenset(inspect.signature(kind).parameters)


def _require_assignable(part: Options, name: str, value: object) -> None:
    actual: type = type(part)
    kind = _own_class(actual)
    if name.startswith("_") or name in part._caches or name in _assignable(kind):
        return
    if name in _annotated(kind):
        attributes = getattr(part, "__dict__", {})
        if name in attributes and attributes[name] is not value:
            raise AssignmentError(f"{kind.__name__}.{name}: cannot be changed; make a new {kind.__name__}")
    elif actual is kind:
        hint = suggestion(name, _assignable(kind))
        raise AssignmentError(f"{kind.__name__}.{name}: is no option that can be assigned to; {hint}")


@cache
def _own_class(kind: type) -> type:
    """The nearest ancestor that is not a user's."""
    return next(base for base in kind.__mro__ if base.__module__.startswith("fecontrol."))


@cache
def _assignable(kind: type[Options]) -> frozenset[str]:
    return frozenset(inspect.signature(kind).parameters) - set(kind._fixed)


@cache
def _annotated(kind: type) -> frozenset[str]:
    return frozenset(name for base in kind.__mro__ for name in inspect.get_annotations(base))
