"""A column of implied vols, and whether it is in percent."""

import numpy as np

from jaxvol.market.options import Question
from jaxvol.market.parse.cells import Cells
from jaxvol.market.parse.deltas import read_deltas
from jaxvol.market.quotes import Quotes, group_median
from jaxvol.tables.numbers import parse_numbers


def read_vols(cells: Cells, quotes: Quotes) -> None:
    """Set `iv` where quotes have no price, and beside a tidy file's prices, whose digits it may restore.

    Beside any prices they are also kept as `stated_iv`, in the file's unit, to check our reading against.
    """
    is_beside_prices = quotes.tidy and "price" in quotes and "bid" not in quotes
    is_wanted = quotes.finished or is_beside_prices or np.isnan(quotes.mid()).all()
    if "iv" in cells and not quotes.finished and ("price" in quotes or "bid" in quotes):
        quotes["stated_iv"] = parse_numbers(cells["iv"], cells.decimal_mark("iv")).values
    if not is_wanted or not (parsed := cells.optional("iv")):
        return
    vols, _, is_signed = parsed
    if is_signed.any() and _typical(vols[~is_signed]) > 10 * _typical(vols[is_signed]) > 0:
        vols = np.where(is_signed, vols, vols / 100)  # only some of the percentages have their sign
    vols = read_deltas(cells, quotes, vols) if "delta" in cells else vols
    is_needed = np.isnan(quotes["price"]) if "price" in quotes else np.ones(len(quotes), bool)
    if (
        is_needed.any()
        and not is_signed.any()
        and (cells.options.vol_unit or _unit(cells, quotes, vols)) == "percent"
    ):
        vols = vols / 100
    quotes["iv"] = np.where(is_needed | (quotes.mid() > 0), vols, np.nan)  # not for a zero price
    if quotes.tidy:
        cells.complain(is_needed & (vols < 0), "iv", "above zero")


def _typical(vols: np.ndarray) -> float:
    return float(np.median(vols[vols > 0])) if (vols > 0).any() else 0.0


def _unit(cells: Cells, quotes: Quotes, vols: np.ndarray) -> str:
    """By the vols' size, unless the strikes would then lie absurdly many or few standard deviations apart."""
    header, stated = cells.header("iv"), cells.columns.units.get("iv")
    typical = _typical(vols)
    if stated == "decimal":
        return stated
    reach = _reach(quotes, vols) if typical > 0.3 else np.nan
    if typical > 2 and reach > 0.3 and typical < 20 and not stated:
        cells.notes.append(
            f"{header} is in decimals, typically {typical:.0%}: the strikes are too far apart for less."
        )
        return "decimal"
    if typical > 5 or (stated and typical > 1):
        cells.notes.append(f"{header} is in percent: its median is {typical:.3g}.")
        return "percent"
    is_narrow = typical > 0.3 and reach < 0.02
    may_be_pegged = typical > 0.3 and "has wings" in quotes  # FX quotes, which are usually in percent
    if typical > 2 or stated or is_narrow or may_be_pegged:
        raise Question(
            f"{quotes.name}: {header} is typically {typical:.3g}, which may mean {typical:.3g}% or {typical:.0%}"
            f"{'; the strikes are close enough together for the first' * is_narrow}. "
            "Say which with --vol-unit percent or --vol-unit decimal.",
            vol_unit="percent",
        )
    if "delta" in quotes and typical > 0.3:
        cells.notes.append(
            f"{header} is taken as decimals, typically {typical:.0%}; --vol-unit changes that."
        )
    return "decimal"


def _reach(quotes: Quotes, vols: np.ndarray) -> float:
    """The median distance of a strike from its expiry's middle one, in standard deviations if vols are decimals."""
    maturities, expiry = np.unique(quotes["maturity"], return_inverse=True)
    logs = np.log(quotes["strike"])
    distance = (
        abs(logs - group_median(logs, expiry, len(maturities))[expiry]) / vols / np.sqrt(quotes["maturity"])
    )
    distance = distance[(distance > 0) & np.isfinite(distance)]
    return float(np.median(distance)) if len(distance) >= 4 and "delta" not in quotes else np.nan
