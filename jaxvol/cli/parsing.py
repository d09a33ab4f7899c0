"""A short cut through Typer's conversion of values, which is a tenth of a whole `jaxvol calibrate`.

Recent releases import pydantic and build a validator for every option, given or not. Plain values need
neither. Anything else, and every mistake, still goes to Typer, as does everything in other releases.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any


def convert_plainly(group: Any, arguments: Sequence[str]) -> None:
    """Make a group of commands that Typer has built take the short cut in parsing these arguments."""
    if any(argument.startswith(("-h", "--h")) for argument in arguments):
        return
    for command in (group, *group.commands.values()):
        command.add_help_option = False  # it is made on demand, and would be converted the long way
        for parameter in command.params:
            descriptor = getattr(parameter, "type_descriptor", None)
            if descriptor and parameter.callback is None and not getattr(descriptor, "is_ranged", True):
                parameter.process_value = functools.partial(_converted, parameter, parameter.process_value)


def _converted(parameter: Any, by_typer: Callable[[Any, Any], Any], context: Any, value: Any) -> Any:
    kind = parameter.type_descriptor.annotation
    if value is None and not parameter.required:
        return () if parameter.multiple else None
    if type(value) is kind or (kind == list[str] and value and isinstance(value, list | tuple)):
        return value
    if kind in (int, float) and isinstance(value, str):
        with contextlib.suppress(ValueError):
            return kind(value)
    return by_typer(context, value)
