"""Prices of a book's American rows, one call of `american_price` for each maturity and market."""

import numpy as np

from jaxvol.book.reader import Book
from jaxvol.book.results import Labels
from jaxvol.errors import InputError
from jaxvol.inputs.curve import moved_curve
from jaxvol.models.base import Model
from jaxvol.pricing.exotics import american_price
from jaxvol.runtime.shapes import next_power, padded

_LONGEST = 100.0  # years; a simulation's time grows with the maturity, and a longer one was meant as days


def price_americans(model: Model, book: Book, status: Labels) -> dict[str, np.ndarray]:
    """`price`, `delta` and `gamma`, which are NaN but in the American rows that have no `status` afterwards."""
    contracts, is_american = book.contracts, np.asarray(book.is_american)
    status.flag(
        is_american & (contracts.maturity > _LONGEST),
        f"an American option's maturity is over {_LONGEST:g} years",
    )
    status.flag(
        is_american & book.has_dividends_as_yield,
        "an American option needs the fit's cash dividends, so leave its rate and dividend yield to the fit",
    )
    values = {name: np.full(len(contracts.strike), np.nan) for name in ("price", "delta", "gamma")}
    wanted = np.flatnonzero(is_american & (status.codes == 0))
    shared = [contracts.maturity] if book.curve is not None else contracts[2:5]
    markets, group = np.unique(np.stack(shared, 1)[wanted], axis=0, return_inverse=True)
    for index, (maturity, *rates) in enumerate(markets):
        rows = wanted[group.ravel() == index]
        # Padding keeps the compiled shapes few, and an option without a strike is not solved.
        size = next_power(len(rows))
        spot, is_call = padded((contracts.spot[rows], contracts.is_call[rows]), size)
        terms = {
            "strike": padded(contracts.strike[rows], size, np.nan),
            "maturity": maturity,
            "is_call": is_call,
        }
        if book.curve is None:
            terms |= {"spot": spot, "rate": rates[0], "dividend_yield": rates[1]}
        else:
            terms["curve"] = moved_curve(book.curve, spot)
        try:
            result = american_price(model, **terms)
        except InputError as error:  # such as a model that cannot be simulated
            status.flag(np.isin(np.arange(len(contracts.strike)), rows), str(error))
            continue
        for name, column in values.items():
            column[rows] = np.asarray(getattr(result, name))[: len(rows)]
    status.flag(is_american & np.isnan(values["price"]), "the American price's estimated error is too large")
    return values
