"""The one exception for bad input, and help in wording it."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Input that jaxvol cannot use. The message names the cause, the place and the remedy."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest known one as a suggestion."""
    names = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1)
    suggestion = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"Unknown {kind} {name!r}.{suggestion} Choose from: {', '.join(names)}.")
