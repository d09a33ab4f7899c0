"""Encodings and separators of delimited text."""

import codecs
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

from jaxvol.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_EAST_ASIAN = ("gb18030", "cp949", "cp950", "cp932")
_QUOTED = re.compile(r'"[^"]*"')
_INVISIBLE = dict.fromkeys(map(ord, "\0\ufeff\u200b\u200e\u200f"))


def sniff_encoding(head: bytes, words: Sequence[str] = ()) -> str:
    """The encoding of a file that starts with `head`.

    Legacy code pages agree on digits and ASCII. The East Asian ones decode each other's bytes without an
    error, so they are told apart by which of them spells the most of the `words` that the file may hold.
    """
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    start = head[:200]
    if start.count(0) > len(start) / 3:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    broken = text.count("\ufffd")
    spelt = {page: sum(_spells(head, word, page) for word in words) for page in _EAST_ASIAN if broken}
    if any(spelt.values()):
        return max(spelt, key=spelt.__getitem__)
    if broken <= (len(text) - len(text.encode("ascii", "ignore"))) / 4:  # UTF-8, give or take a stray byte
        return "utf-8"
    return "cp1252"


def _spells(data: bytes, word: str, page: str) -> bool:
    try:
        return word.encode(page) in data
    except UnicodeEncodeError:
        return False


def _as_cp1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# A legacy file looks like UTF-8 until its first accent, which may be far past what was sniffed.
codecs.register_error("jaxvol-cp1252", _as_cp1252)


def decoder(encoding: str) -> Callable[[bytes, bool], str]:
    """Decodes a file block by block, given each block and whether it is the last."""
    try:
        b"0000".decode(encoding, "replace")  # which refuses codecs that are not for text
    except (LookupError, ValueError):
        raise InputError(f"Unknown --encoding {encoding!r}. Use a name such as utf-8 or cp1252.") from None
    errors = "jaxvol-cp1252" if encoding.startswith("utf-8") else "replace"
    return codecs.getincrementaldecoder(encoding)(errors).decode


def sniff_separator(header: str) -> str:
    """The separator of a header line: the commonest of tab, semicolon, comma and bar, else a space."""
    bare = _QUOTED.sub("", header)
    best = max("\t;,|", key=bare.count)
    return best if best in bare else " "


def clean(cell: object) -> str:
    """A cell as trimmed text, with full-width and other compatibility forms made plain."""
    if cell is None or cell != cell:
        return ""
    text = str(cell)
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFKC", text).translate(_INVISIBLE)
    return text.strip()


def shown(cell: object) -> str:
    """A user's text for a message: quoted, short, and with no control characters."""
    text = str(cell).strip()
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(items: list[str], most: int = 8) -> str:
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")
