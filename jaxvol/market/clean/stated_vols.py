"""Our vols against those that the file states beside its prices, and the readings that might reconcile them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxvol.errors import InputError
from jaxvol.market.options import ReadOptions
from jaxvol.market.quotes import Quotes, group_median
from jaxvol.tables.dates import to_date

#: Vendors differ in their rates, day counts and times of day, which moves a vol by up to this fraction of itself.
USUAL_GAP = 0.05
_DAYS_OF_DOUBT = 2
_UNITS = {"days": 365.0, "trading days": 252.0, "months": 12.0, "years": 1.0}


class Gaps(NamedTuple):
    """For each expiry, the log of our vol over the file's near the money, and the part that no day count explains."""

    logs: np.ndarray = np.zeros(0)
    unexplained: np.ndarray = np.zeros(0)
    is_flat: bool = False  # the file gives one vol for quotes that have a smile, so it is not their own

    @property
    def typical(self) -> float:
        return float(np.median(self.logs))

    def are_far_closer_than(self, other: "Gaps") -> bool:
        if not (len(self.logs) and len(other.logs)):
            return False
        worst = abs(self.unexplained).max()
        return bool(worst < USUAL_GAP and 4 * abs(self.typical) < abs(other.typical) > USUAL_GAP)


def vol_gaps(quotes: Quotes) -> Gaps:
    """No gaps if the file's vols are no guide."""
    if "stated_iv" not in quotes:
        return Gaps()
    distance = np.log(quotes["strike"] / quotes["forward"]) / quotes["iv"] / np.sqrt(quotes["maturity"])
    near = np.flatnonzero((abs(distance) < 1.5) & (quotes["stated_iv"] > 0.01))
    if len(near) < 3:
        return Gaps()
    stated = quotes["stated_iv"][near]
    logs = np.log(quotes["iv"][near] / stated)
    # In whichever unit is nearer to ours, so that neither 3 for 3% nor 5 for 500% looks like a contradiction.
    logs += np.log(100) * (
        np.median(logs) < -np.log(10) if 1 < np.median(stated) < 10 else np.median(stated) > 4
    )
    maturities, expiry = np.unique(quotes["maturity"][near], return_inverse=True)
    gaps = group_median(logs, expiry, len(maturities))
    # Some vendors' vols are noise. Others ignore the carry, which raises calls' vols and lowers puts'.
    put, call = group_median(logs, quotes["is_call"][near].astype(int), 2)
    scatter = abs(logs - gaps[expiry])
    is_noise = np.median(scatter) > max(abs(np.median(gaps)) / 2, USUAL_GAP)
    if is_noise or (put * call < 0 and abs(put - call) > USUAL_GAP):
        return Gaps()
    # A vendor may count the hours of the first and last days, or skip a weekend, which tells on a short expiry.
    allowed = np.log1p(_DAYS_OF_DOUBT / (365 * maturities)) / 2
    is_flat = np.ptp(stated) == 0 and scatter.max() > USUAL_GAP / 2 and not np.isnan(put + call)
    return Gaps(gaps, np.sign(gaps) * np.maximum(abs(gaps) - allowed, 0), bool(is_flat))


def check_stated_vols(quotes: Quotes) -> None:
    """Refuse a reading whose vols are far from the file's own."""
    if not len((gaps := vol_gaps(quotes)).logs) or abs(gaps.typical) <= 2 * USUAL_GAP:
        return
    doubt = f"vols are typically {np.exp(gaps.typical):.2f} times the file's own"
    if gaps.is_flat or abs(np.median(gaps.unexplained)) <= 2 * USUAL_GAP:
        quotes.warn(
            f"Our {doubt}. Unless its vendor counts differently, check the date, the spot and the rates."
        )
        return
    days = np.unique(
        np.round(quotes["maturity"][[quotes["maturity"].argmin(), quotes["maturity"].argmax()]] * 365, 1)
    )
    facts = [f"the date {to_date(quotes['date'][0])}"] if "date" in quotes else []
    facts += [
        f"{' to '.join(f'{day:g}' for day in days)} days to expiry",
        f"a spot of {quotes['spot'][0]:.6g}",
    ]
    rate = np.median(-np.log(quotes["discount"]) / quotes["maturity"])
    raise InputError(
        f"{quotes.name}: our {doubt}, with {', '.join(facts)} and a rate of {rate:z.2%}. Correct what is wrong, with "
        f"--date, --expiry, {'--maturity-unit, ' * bool(quotes.maturity_header)}--spot, --rate or --dividend-yield. "
        f"If the file's vols are at fault, ignore them with {quotes.offers['without iv']}."
    )


def note_ignored_vols(quotes: Quotes, vols: np.ndarray) -> None:
    """Say so if a tidy file's `iv` is not that of its prices, which are what count. It has probably been edited."""
    name = "iv" if quotes.finished else "stated_iv"
    if not quotes.tidy or name not in quotes or not (is_known := np.isfinite(quotes[name] + vols)).any():
        return
    given, ours = quotes[name][is_known], vols[is_known]
    gaps = given / (100 if np.median(given) > 10 * np.median(ours) else 1) - ours
    # Our own file has our own vols, up to a spreadsheet's rounding. Another's may count days and rates differently.
    is_off = abs(gaps) > (1e-4 if quotes.finished else 2e-3)
    if is_off.any() if quotes.finished else is_off.mean() > 0.5:
        (quotes.warn if quotes.finished else quotes.notes.append)(
            f"The column iv is ignored, since the prices decide: it differs from their vols on {is_off.sum():,} "
            f"quotes, typically by {100 * np.median(gaps[is_off]):+.2f} points. To move the vols, use "
            "fit.shift(vol=...), or leave out the prices, bids and asks."
        )


def other_readings(quotes: Quotes, options: ReadOptions) -> Iterator[tuple[Quotes, str]]:
    """Copies of the quotes with one doubtful unit changed, each with a statement of the change."""
    if quotes.doubtful_rate:
        yield rates_in_percent(quotes.copy()), f"{quotes.doubtful_rate} is in percent"
    if quotes.maturity_header and not options.maturity_unit:
        for unit, per_year in _UNITS.items():
            # A vendor's carry can move vols as much as trading days do, but not equally at every expiry.
            can_tell = per_year != 252 or ("expiry" not in quotes and np.ptp(quotes["maturity"]) > 0)
            if per_year != quotes.per_year and can_tell:
                other = quotes.copy()
                other["maturity"] = quotes["maturity"] * quotes.per_year / per_year
                other.notes = [note for note in other.notes if quotes.maturity_header not in note]
                yield other, f"{quotes.maturity_header} is in {unit}, {per_year:g} to a year"


def rates_in_percent(quotes: Quotes) -> Quotes:
    for name in ("rate", "dividend_yield"):
        if name in quotes:
            quotes[name] = quotes[name] / 100
    quotes.doubtful_rate = ""
    return quotes
