"""The one exception for bad input, and help in wording it."""

import contextlib
import difflib
import re
from collections.abc import Iterable, Iterator

#: The options that are both a keyword and a flag, each with the values that a message may show after it.
OPTIONS: dict[str, tuple[str, ...]] = {}
_FLAG = re.compile(r"(?<![^\s(])--([a-z]+(?:-[a-z]+)*)(?: ('[^']*=[^']*'|YYYY-MM-DD|[a-z-]+))?")
_names_flags = False


class InputError(ValueError):
    """Input that jaxvol cannot use: a bad argument, or a file that is unreadable or ambiguous.

    The message names the cause, the place and the remedy. It speaks of keywords in Python, and of flags on the
    command line. This is a `ValueError`. A failure of the system, such as a full disk, is an `OSError` instead.

    Args:
        *args: The message.

    Example:
        >>> import jaxvol
        >>> try:
        ...     jaxvol.read_chain("data/sample_chain.csv", max_days=-1)
        ... except jaxvol.InputError as error:
        ...     print(error)
        max_days must be above zero, not -1.
    """

    def __init__(self, *args: object) -> None:
        super().__init__(*(worded(arg) if isinstance(arg, str) else arg for arg in args))


def worded(text: str) -> str:
    """A message that is written with flags, for its reader: "--date-order dmy" is date_order='dmy' in Python."""

    def keyword(match: re.Match[str]) -> str:
        name, value = match[1].replace("-", "_"), match[2]
        if name not in OPTIONS:
            return match[0]
        if value and (value.startswith(("'", "YYYY")) or value in OPTIONS[name]):
            return f"{name}='{value.strip(chr(39))}'"
        spelt = name if match.start() == 0 else f"{name}=True" if OPTIONS[name] == ("True",) else f"{name}="
        return f"{spelt} {value}" if value else spelt

    return text if _names_flags else _FLAG.sub(keyword, text)


@contextlib.contextmanager
def naming_flags(is_on: bool) -> Iterator[None]:
    """Have messages name flags, in every thread, while a command runs."""
    global _names_flags
    before, _names_flags = _names_flags, is_on
    try:
        yield
    finally:
        _names_flags = before


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest known one as a suggestion."""
    names = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1)
    suggestion = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"Unknown {kind} {name!r}.{suggestion} Choose from: {', '.join(names)}.")
