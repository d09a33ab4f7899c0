"""Telling which code a program will run, without tracing it.

jaxvol's own code is known by its name, because the cache hashes its source. A user's code is not: it may be
edited, or read a global that changes, while its name stays the same.
"""

import contextlib
import dataclasses
import enum
import functools
import sys
import types
import weakref
from collections.abc import Iterator

import jax
import numpy as np

_SCALARS = (types.NoneType, types.EllipsisType, int, float, complex, str, bytes, enum.Enum)
_PLAIN = (*_SCALARS, np.generic, np.dtype, jax.Device)  # values whose repr says all
# Nobody edits these while they run, and they are too large to search at every call.
_LIBRARIES = {"jaxvol", "jax", "jaxlib", "numpy", "scipy", "pandas", "optax", *sys.stdlib_module_names}
_MOST_ITEMS = 1000  # of a container that a user's code reads; a larger one is data, and is not searched


def describe(value: object, foreign: list[object]) -> str:
    """Text that identifies a static value. Any user's code in it, which a name cannot identify, goes to `foreign`."""

    def listed(*parts: object) -> str:
        return f"({', '.join(describe(part, foreign) for part in parts)})"

    if isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, type) and (_is_ours(value) or value.__module__ == "builtins"):
        return f"{value.__module__}.{value.__qualname__}"
    if isinstance(value, tuple | list):
        return listed(type(value), *value)
    if isinstance(value, jax.tree_util.PyTreeDef):  # it names the class of every model, held ones too
        return listed(value.num_leaves, value.node_data(), *value.children())
    if isinstance(value, functools.partial):
        return listed(value.func, value.args, *value.keywords.items())
    if isinstance(value, types.FunctionType) and _is_ours(value):
        place = value.__module__, value.__qualname__, value.__code__.co_firstlineno
        return listed(place, value.__defaults__, *(cell.cell_contents for cell in value.__closure__ or ()))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return listed(type(value), *(getattr(value, field.name) for field in dataclasses.fields(value)))
    foreign.append(value)
    return "?"


def _is_ours(value: object) -> bool:
    return str(getattr(value, "__module__", "")).startswith("jaxvol.")


_revisions: "weakref.WeakKeyDictionary[type, tuple[int, int]]" = weakref.WeakKeyDictionary()


def revision(kind: type, *, has_just_run: bool = False) -> int:
    """A number that rises when a user's class changes, or a function or global that its methods read.

    With `has_just_run`, changes are noted but not counted, since the class made them itself, as by logging a call.
    """
    state = hash(tuple(_reachable(kind, (), {})))
    last_state, number = _revisions.get(kind, (state, 0))
    number += state != last_state and not has_just_run
    _revisions[kind] = state, number
    return number


def _reachable(value: object, names: tuple[str, ...], seen: dict[object, object]) -> Iterator[object]:
    """Hashable marks of a value, and of all that code which mentions `names` can reach through it."""
    if isinstance(value, _PLAIN):
        yield repr(value)
    elif isinstance(value, np.ndarray | jax.Array) and not isinstance(value, jax.core.Tracer):
        yield (value.shape, value.tobytes()) if isinstance(value, np.ndarray) else id(value)
    elif (visit := (id(value), isinstance(value, types.ModuleType) and names)) not in seen:
        seen[visit] = value
        if isinstance(value, types.FunctionType):
            yield value.__code__
            names = _names_in(value.__code__)
        for member in _members(value, names):
            yield from _reachable(member, names, seen)


def _members(value: object, names: tuple[str, ...]) -> list[object]:
    if isinstance(value, types.FunctionType):
        members = [value.__defaults__, value.__kwdefaults__, getattr(value, "__wrapped__", None)]
        if not _is_library(value.__globals__.get("__name__")):
            members += [value.__globals__.get(name) for name in names]
            with contextlib.suppress(ValueError):  # a variable that is not yet assigned
                members += [cell.cell_contents for cell in value.__closure__ or ()]
        return members
    if isinstance(value, types.ModuleType):
        return [] if _is_library(value.__name__) else [vars(value).get(name) for name in names]
    if isinstance(value, type):
        own = [vars(parent) for parent in value.__mro__ if not _is_library(parent.__module__)]
        return [member for table in own for name, member in table.items() if not name.startswith("__")]
    if isinstance(value, dict | list | tuple | set):
        items = [*value.items()] if isinstance(value, dict) else [*value]
        return items if len(items) <= _MOST_ITEMS else [len(items)]
    if isinstance(value, types.SimpleNamespace) or not _is_library(type(value).__module__):
        return [type(value), getattr(value, "__dict__", None)]
    wrappers = "__wrapped__", "__func__", "fget", "func", "args", "keywords"  # decorators and partials
    return (
        [getattr(value, name, None) for name in wrappers]
        if callable(value) or isinstance(value, property | classmethod)
        else []
    )


def _names_in(code: types.CodeType) -> tuple[str, ...]:
    nested = [constant for constant in code.co_consts if isinstance(constant, types.CodeType)]
    return sum(map(_names_in, nested), code.co_names)


def _is_library(module: str | None) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES
