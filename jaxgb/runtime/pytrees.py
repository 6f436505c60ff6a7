"""The two kinds of pytree that compiled code takes: modules, and descriptions of a problem."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import equinox as eqx
import jax

from .checks import as_leaf

Class = TypeVar("Class", bound=type)


class Module(eqx.Module):
    """An Equinox module whose bound methods are plain Python methods.

    Equinox would make a pytree of each at every use, a third of a small observable's time.
    """

    __getattribute__ = object.__getattribute__  # pyright: ignore[reportAssignmentType]


def numbers_as_data(
    *, static: tuple[str, ...] = (), host_only: tuple[str, ...] = ()
) -> Callable[[Class], Class]:
    """Return a decorator that registers a frozen dataclass as a pytree.

    A field that is a float, or a tuple of floats, becomes one array among the leaves. So instances
    that differ only in their numbers share compiled code.

    Args:
        static: The fields that choose which code is compiled.
        host_only: The fields that compiled code does not see. There they are None.
    """

    def register(cls: Class) -> Class:
        names = [field.name for field in dataclasses.fields(cls)]  # pyright: ignore
        dynamic = [name for name in names if name not in static + host_only]

        def flatten(self: Any) -> tuple[list, tuple]:
            children = [_as_child(getattr(self, name)) for name in dynamic]
            return children, tuple(getattr(self, name) for name in static)

        def unflatten(static_values: tuple, children: Iterable) -> Any:
            # `__init__` is bypassed, since it checks users' arguments and these may be tracers.
            instance = object.__new__(cls)
            values = [*static_values, *children]
            vars(instance).update(dict.fromkeys(host_only))
            vars(instance).update(zip([*static, *dynamic], values, strict=True))
            return instance

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)
        return cls

    return register


def _as_child(value: Any) -> Any:
    return as_leaf(value) if _is_numeric(value) else value


def _is_numeric(value: Any) -> bool:
    """Return whether `value` is a float or a nested tuple of floats, judged by its first entry."""
    if isinstance(value, tuple):
        return bool(value) and _is_numeric(value[0])
    return isinstance(value, float)
