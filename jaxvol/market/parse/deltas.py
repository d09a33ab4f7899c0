"""Vols quoted by delta, as in FX: "ATM", "25D Put", and risk reversals and butterflies."""

import re
from typing import Any

import numpy as np

from jaxvol.errors import InputError
from jaxvol.market.parse.cells import Cells
from jaxvol.market.quotes import Quotes
from jaxvol.tables.numbers import any_number
from jaxvol.tables.text import clean, listed, shown

_KINDS = {
    "call": "c|calls?",
    "put": "p|puts?",
    "reversal": "rr|r|risk ?reversal",
    "butterfly": "bf|b|fly|butterfly|str|strangle|ss",
}
_KIND = "(?P<kind>" + "|".join(_KINDS.values()) + ")"
_SIZE = r"(?P<size>\d*\.?\d+) ?%? ?(?:d|delta|δ)? ?"
_FORWARD = "(?:atm ?(?:f|fwd|forward)|at the money forward)"
_PAIR = r"(?:[a-z]{3} |[a-z]{6} )?"
_SPELLINGS = [
    re.compile(spelling)
    for spelling in (
        rf"{_PAIR}{_SIZE}{_KIND}(?: [a-z]{{3}})?",
        rf"{_PAIR}{_KIND} ?(?:d ?)?{_SIZE}",
        rf"{_SIZE}(?P<kind>)",
    )
]


def _words(cell: Any) -> str:
    return re.sub(r"[\s_-]+", " ", clean(cell).lower())


def parse_delta(cell: Any) -> tuple[str, float] | None:
    """A label's kind and its delta from 0 to 1. A bare delta is a call's, or a put's if it is negative."""
    if (value := any_number(cell)) == value:
        kind, size = "put" if value < 0 else "", abs(value)
    elif re.fullmatch(rf"{_PAIR}(atm|{_FORWARD}|at the money|dns?|平[价值價])", text := _words(cell)):
        return "atm", 0.0
    elif match := next(filter(None, (spelling.fullmatch(text) for spelling in _SPELLINGS)), None):
        kind = next((kind for kind, words in _KINDS.items() if re.fullmatch(words, match["kind"])), "")
        size = float(match["size"])
    else:
        return None
    return (kind, size if size < 1 else size / 100) if 0 < size < 100 else None


def read_deltas(cells: Cells, quotes: Quotes, vols: np.ndarray) -> np.ndarray:
    """Set `delta`: a call's, a put's below zero, or 0 at the money. Returns the vol at each.

    A risk reversal's row becomes the call, ATM + BF + RR/2, and a butterfly's the put, ATM + BF − RR/2.
    """
    kind = cells["delta"].map(lambda cell: (parse_delta(cell) or ("?",))[0])
    size = cells["delta"].map(lambda cell: (parse_delta(cell) or (np.nan,))[-1], float)
    cells.complain(kind == "?", "delta", "a delta such as 25C, 10P, ATM, 25RR or 25BF")
    are_puts = "put" in cells.header("delta").lower()
    is_put = np.isin(kind, ("put", "butterfly")) | ((kind == "") & (~quotes["is_call"] | are_puts))
    if "untyped" in quotes and (kind == "").any() and not is_put.any():
        quotes.notes.append(
            'Deltas that name no type are calls\'. A header or title of "put delta" changes that.'
        )
    quotes["delta"] = np.where(is_put, -size, size)
    quotes["strike"] = 2 + quotes["delta"]  # which tells quotes apart until the carry gives the real one
    quotes["at forward"] = cells["delta"].map(lambda cell: bool(re.search(_FORWARD, _words(cell))), bool)
    is_spread = np.isin(kind, ("reversal", "butterfly"))
    if not is_spread.any():
        return vols
    if "atm" not in kind:
        unknown = [shown(h) for i, h in enumerate(cells.columns.headers) if h and i not in cells.columns.used]
        raise InputError(
            f"{quotes.name} has risk reversals or butterflies, but no vol at the money to add them to"
            f"{f' (its unknown labels: {listed(unknown)})' * bool(unknown)}. Head that column ATM."
        )
    smiles = list(
        zip(quotes.columns.get("date", 0 * size).tolist(), quotes["maturity"].tolist(), strict=True)
    )
    given: dict[Any, float] = dict(
        zip(zip(smiles, kind.tolist(), size.tolist(), strict=True), vols.tolist(), strict=True)
    )
    vols, quotes["has wings"] = vols.copy(), True
    for i in np.flatnonzero(is_spread):
        atm, butterfly, reversal = (
            given.get((smiles[i], *part), np.nan)
            for part in (("atm", 0), ("butterfly", size[i]), ("reversal", size[i]))
        )
        vols[i] = atm + butterfly + np.sign(quotes["delta"][i]) * reversal / 2
    quotes.notes.append(
        "Wings are ATM + butterfly ± half the risk reversal (call less put). "
        "The butterfly is taken as the smile's, not as a broker's one-vol strangle."
    )
    return vols
