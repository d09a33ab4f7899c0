"""Encodings and separators of delimited text."""

import codecs
import re
import unicodedata
from collections.abc import Sequence

from jaxvol.errors import InputError

_WITH_ZEROS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_SPELT = ("cp1252", "utf_8", "gb18030", "cp949", "cp950", "cp932")  # the first wins a tie
_BEYOND_ASCII = bytes(range(128, 256))
_QUOTED = re.compile(r'"[^"]*"')
_INVISIBLE = dict.fromkeys(map(ord, "\0\ufeff\u200b\u200e\u200f"))


class Decoder:
    """Decodes a file block by block. Its `encoding` stays None for as long as the file is plain ASCII."""

    def __init__(self, encoding: str | None, words: Sequence[str]) -> None:
        try:
            b"0000".decode(encoding or "ascii", "replace")  # which refuses codecs that are not for text
        except (LookupError, ValueError):
            raise InputError(
                f"Unknown --encoding {encoding!r}. Use a name such as utf-8 or cp1252."
            ) from None
        self.encoding, self._words = encoding, words
        self._decoder: codecs.IncrementalDecoder | None = None

    def peek(self, data: bytes) -> str:
        """The text of the file's first bytes, which stay unread."""
        self._look_at(data)
        return data.decode(self.encoding or "ascii", "replace")

    def decode(self, data: bytes, is_last: bool = False) -> str:
        self._look_at(data)
        if self.encoding is None:
            return data.decode("ascii")
        self._decoder = self._decoder or codecs.getincrementaldecoder(self.encoding)("replace")
        return self._decoder.decode(data, is_last)

    def _look_at(self, data: bytes) -> None:
        if self.encoding is None and (not data.isascii() or b"\0" in data):
            self.encoding = _encoding_of(data, self._words)


def _encoding_of(data: bytes, words: Sequence[str]) -> str:
    """A Unicode encoding as charset-normalizer finds it, or else the code page that spells the most `words`.

    Detectors confuse the East Asian code pages in a table, whose only words may be those for call and put.
    """
    from charset_normalizer import from_bytes

    is_wide = b"\0" in data  # as a table in UTF-16 or UTF-32 always is
    whole = (
        data[: len(data) // 4 * 4] if is_wide else data.rstrip(_BEYOND_ASCII)
    )  # a block may cut a character
    sample = data if whole.isascii() else whole
    found = from_bytes(sample, cp_isolation=_WITH_ZEROS if is_wide else ["utf_8"]).best()
    if found and found.encoding != "cp1252":
        return found.encoding
    text = sample.decode("utf_8", "replace")  # the detector rejects UTF-8 for one stray byte
    is_mostly_utf_8 = 4 * text.count("\ufffd") <= len(text) - len(text.encode("ascii", "ignore"))
    pages = ("utf_8", *_SPELT) if is_mostly_utf_8 else _SPELT
    return max(pages, key=lambda page: sum(_spells(data, word, page) for word in ("\ufeff", *words)))


def _spells(data: bytes, word: str, page: str) -> bool:
    try:
        return word.encode(page) in data
    except UnicodeEncodeError:
        return False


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
