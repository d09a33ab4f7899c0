"""From a row's style and terms to a contract. A row is priced as what it says it is, or not at all."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import jaxvol.contracts  # noqa: F401  (which registers the built-in styles)
from jaxvol.book.results import Labels
from jaxvol.errors import InputError
from jaxvol.inputs.contract import BROADCAST, STYLES, Contract, Term
from jaxvol.inputs.vanillas import Contracts
from jaxvol.tables.text import clean

#: The terms that `Contracts` holds as columns.
COLUMNAR = ("strike", "maturity", "is_call")
_WORDS = {
    "european": re.compile(r"|e|eu|eur|euro|europ(ean|[eé]en(ne)?|e[ao]|[aä]isch)|欧式"),
    "american": re.compile(r"a|am|amer|am[eé]ri(can[ao]?|caine?|kanisch)|美式"),
}
_FILLERS = re.compile(r"plain|vanilla|style|exercise|option|call|put|[\W_]")


def letters(cell: object) -> str:
    """A name as it is compared: "Forward start", "forward-start" and "ForwardStart" are alike."""
    return re.sub(r"[\W_]", "", clean(cell).lower())


def style_of(cell: object) -> str | None:
    """The style that a whole cell names. A blank is European, and "European barrier" names none."""
    word = _FILLERS.sub("", clean(cell).lower())
    named = (style for style in STYLES if letters(style) in (letters(cell), word))
    return next(named, None) or next(
        (style for style, pattern in _WORDS.items() if pattern.fullmatch(word)), None
    )


def other_terms() -> dict[str, Term]:
    """Every style's terms but the columnar ones. Where styles share a name, this is the first one's term."""
    every = [(name, term) for kind in STYLES.values() for name, term in kind.terms.items()]
    return {name: term for name, term in reversed(every) if name not in COLUMNAR}


def takes(styles: np.ndarray, name: str) -> np.ndarray:
    """Which rows' styles have this term."""
    return np.isin(styles, [style for style, kind in STYLES.items() if name in kind.terms])


class Terms(NamedTuple):
    """Each row's style, and by name a column of its other terms.

    A column holds None where the term is left out, and otherwise a number, a word, a date as text, or a tuple.
    """

    style: np.ndarray
    columns: dict[str, np.ndarray]

    def flag_foreign(self, name: str, is_given: np.ndarray, status: Labels) -> None:
        """Give a status to each row that has this term, and whose style does not take it."""
        label = "type" if name == "is_call" else name

        def wording(style: str) -> str:
            owners = ", ".join(other for other, kind in STYLES.items() if name in kind.terms)
            return f"the style {style} takes no {label}; leave that empty, or set the style to one that does: {owners}"

        status.flag_each(is_given & ~takes(self.style, name), self.style, wording)

    def contracts(
        self, rows: np.ndarray, options: Contracts, status: Labels
    ) -> Iterator[tuple[np.ndarray, Contract]]:
        """These rows as batches that differ only in terms that broadcast. A row with bad terms gets a status."""
        batches: dict[tuple[Any, ...], list[int]] = defaultdict(list)
        for row in rows.tolist():
            own = STYLES[self.style[row]].terms
            given = ((name, column[row]) for name, column in self.columns.items() if name in own)
            shared = (
                (name, ... if own[name].kind in BROADCAST and not isinstance(cell, str) else cell)
                for name, cell in given
                if cell is not None
            )
            batches[self.style[row], *shared].append(row)
        for (style, *common), members in batches.items():
            yield from self._built(STYLES[style], dict(common), np.array(members), options, status)

    def _built(
        self,
        kind: type[Contract],
        shared: dict[str, Any],
        rows: np.ndarray,
        options: Contracts,
        status: Labels,
    ) -> Iterator[tuple[np.ndarray, Contract]]:
        """`shared` has `...` for a term that is taken from its column. Halving finds the rows at fault."""
        at = rows if len(rows) > 1 else rows[0]  # so that one row's error does not speak of an index
        terms = {name: getattr(options, name)[at] for name in COLUMNAR if name in kind.terms}
        terms |= {
            name: np.array(self.columns[name][at], float) if x is ... else x for name, x in shared.items()
        }
        try:
            contract = kind(**terms)
        except InputError as error:
            if len(rows) == 1:
                status.flagger(rows)(True, f"its style is {kind.style!r}. {error}")
            for half in np.array_split(rows, 2) if len(rows) > 1 else ():
                yield from self._built(kind, shared, half, options, status)
        else:
            yield rows, contract
