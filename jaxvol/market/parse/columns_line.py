"""Which column was taken for what, written as the value of `--columns` that says so."""

import contextlib
import re
from collections.abc import Iterator, Mapping, Sequence

from jaxvol.errors import InputError, worded
from jaxvol.tables.text import clean, listed, shown

#: Our names, each with the positions of the columns that hold it.
Taken = Mapping[str, Sequence[int]]


def _plain(header: object) -> str:
    """A header on one line, without the marks that would end a quoted argument or one of its entries."""
    return " ".join(re.sub(r"[=\x00-\x1f\x7f]", " ", clean(header)).replace("'", "’").split())


def positions(name: str, headers: Sequence[object]) -> list[int]:
    """The columns that a user means by "Bid", by "Bid#7" for the seventh alone, or by "Bid|Bid.1" for two."""
    plain = [_plain(header).casefold() for header in headers]

    def of_one(wanted: str) -> list[int]:
        return [i for i, text in enumerate(plain) if wanted and wanted in (text, f"{text}#{i + 1}")]

    name = _plain(name).casefold()
    parts = [of_one(part.strip()) for part in name.split("|")]
    return of_one(name) or (sorted({i for part in parts for i in part}) if all(parts) else [])


def spelling(columns: Sequence[int], headers: Sequence[str]) -> str:
    """The inverse of `positions`."""
    names = [_plain(headers[i]) for i in columns]
    return "|".join(
        dict.fromkeys(
            name if name and set(positions(name, headers)) <= set(columns) else f"{name}#{i + 1}"
            for name, i in zip(names, columns, strict=True)
        )
    )


def as_mapping(taken: Taken, headers: Sequence[str]) -> dict[str, str]:
    """In the order of the file's columns."""
    return {name: spelling(taken[name], headers) for name in sorted(taken, key=lambda name: min(taken[name]))}


def as_flag(mapping: Mapping[str, str]) -> str:
    return f"--columns '{','.join(f'{ours}={_plain(theirs)}' for ours, theirs in mapping.items())}'"


def columns_note(mapping: Mapping[str, str], unused_prices: Sequence[str] = ()) -> str:
    """The note that every reading has, and with which every refusal ends."""
    note = f"Columns read: {as_flag(mapping)}." * any(mapping.values())
    if unused_prices:
        names = listed([shown(header) for header in dict.fromkeys(unused_prices)])
        note += f" Not read, though they look like prices: {names}."
    return note.strip()


@contextlib.contextmanager
def showing(note: str) -> Iterator[None]:
    """Attach a `columns_note` to any refusal in the block, unless it has a later one already."""
    try:
        yield
    except InputError as error:
        raise shown_with(error, note) from error.__cause__


def shown_with(error: InputError, note: str) -> InputError:
    if note and not hasattr(error, "__notes__"):
        error.add_note(worded(note))
    return error


def in_full(error: InputError, *further_questions: str) -> InputError:
    """The refusal as users get it, with the columns last."""
    notes = getattr(error, "__notes__", ())
    if not (notes or further_questions):
        return error
    return InputError(" ".join([" Also: ".join([str(error), *further_questions]), *notes]))
