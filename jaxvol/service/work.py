"""How much work a request for prices is, and its division into pieces that each take a moment."""

import numpy as np

from jaxvol.book.book import Placed
from jaxvol.book.valuation import Wanted, jobs, model_on
from jaxvol.contracts.value import GRID, choose, cost
from jaxvol.engines.fourier.engine import STRIKES, transform_cost
from jaxvol.engines.groups import groups
from jaxvol.engines.job import label
from jaxvol.errors import InputError
from jaxvol.models.base import Model
from jaxvol.service import limits

#: In prices. Other contracts are priced again for theta and a simulated gamma, and for a sticky rule.
_EUROPEAN_GREEKS, _OTHER_GREEKS, _STICKY = 10, {True: 3, False: 5}, 3
#: In milliseconds, for each solve or simulation. This also bounds how many new shapes one request can compile.
_LEAST_COST = 200

#: Some rows of the book, and about how many milliseconds they take.
Piece = tuple[np.ndarray, float]


def pieces(model: Model, placed: Placed, wanted: Wanted) -> list[Piece]:
    """The request in pieces, by the engines' estimates. It is refused if they add up to more than the limit."""
    book, times = placed.book, 1 + _STICKY * (wanted.greeks and wanted.sticky != "moneyness")
    european = np.flatnonzero(book.is_european)
    found = [
        (european[rows], work)
        for rows, work in _european(model, book.options.maturity[european], wanted, times)
    ]
    total = sum(work for _, work in found)
    for part in placed.parts:
        others = part._replace(rows=part.rows[~book.is_european[part.rows]])
        for rows, job in jobs(model_on(model, part), placed, others, book.status, wanted):
            engine = choose(job)
            each = times * (_OTHER_GREEKS[engine is GRID] if wanted.greeks else 1)
            for places, group in groups(job):
                found.append(
                    (rows[places], each * max(cost(group), _LEAST_COST if engine.shares_dates else 2))
                )
                if (total := total + found[-1][1]) > limits.WORK:
                    raise InputError(
                        f"This is over the limit of work in one request, which is {limits.WORK / 1000:g} s. Under "
                        f"{label(model)} it comes to about {total / 1000:,.0f} s by contracts[{rows[places][0]}], "
                        f"whose group takes {found[-1][1] / 1000:,.1f} s. Split it, or price it in Python."
                    )
    return [piece for piece in found if len(piece[0])]


def _european(model: Model, maturity: np.ndarray, wanted: Wanted, times: float) -> list[Piece]:
    order, method = np.argsort(maturity, kind="stable"), wanted.inversion
    _, first, group = np.unique(maturity[order], return_index=True, return_inverse=True)
    if model.is_costly() and len(first) > limits.COSTLY_MATURITIES:
        raise InputError(
            f"The {model.name} model takes at most {limits.COSTLY_MATURITIES} distinct maturities in a request. "
            "Split it."
        )
    starts = np.flatnonzero((np.arange(len(order)) - first[group]) % STRIKES == 0)
    each = transform_cost(model, method) * (_EUROPEAN_GREEKS if wanted.greeks else 1) * times
    if len(starts) * each > limits.WORK:
        faster = "" if method == "lewis" else ", or use the method lewis"
        raise InputError(
            f"This is over the limit of work in one request: {model.name} by {method} takes at most "
            f"{int(limits.WORK / each):,} maturities, counting each once for every {STRIKES} of its contracts. "
            f"Split it{faster}."
        )
    step = 4 ** max(int(np.log(limits.PIECE / each) / np.log(4)), 0)  # compiled shapes come in powers of four
    return [(rows, each * min(step, len(starts))) for rows in np.split(order, starts[step::step])]
