"""Escrowed cash dividends: those still to be paid, their effect on forwards, and signs that some are missing.

With g the rate less any yield, the forward is F(T) = S e^(gT) − Σ amount · e^(g (T − t)), over the times t ≤ T.
"""

import datetime
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxvol.errors import InputError, worded
from jaxvol.market.chain import Chain, escrow_at_expiry
from jaxvol.market.options import ReadOptions
from jaxvol.market.parse.dividends import from_text
from jaxvol.market.quotes import Dividend, Dividends, Quotes
from jaxvol.numerics.black import black_price
from jaxvol.tables.dates import to_date, to_days

DEFAULT_CASH_UNTIL = 2.0  # years
_LEAST_DROP = 0.002  # of a forward. A smaller dividend is as good as a yield, and is lost in the spreads


def upcoming(paid: Mapping[datetime.date, float], today: datetime.date, notes: list[str]) -> Dividends:
    """The dividends that go ex after `today`. The others are mentioned in `notes`."""
    if past := [date for date in paid if date <= today]:
        which = (
            f"The dividend of {past[0]} is"
            if len(past) == 1
            else f"{len(past)} dividends up to {max(past)} are"
        )
        notes.append(f"{which} already paid on {today}, and ignored.")
    return tuple(
        Dividend(date, (date - today).days / 365, amount)
        for date, amount in paid.items()
        if date > today and amount > 0
    )


def attach_dividends(quotes: Quotes, options: ReadOptions) -> None:
    """Set `quotes.dividends` from the option, or else from a tidy file's column."""
    stored = quotes.columns.pop("dividends", [""])[0]
    if not (text := stored if options.dividends is None else options.dividends):
        return
    if "date" not in quotes:
        raise InputError(f"{quotes.name} has no quote date to count the dividends from. Give it with --date.")
    due = []
    for dividend in upcoming(from_text(text), to_date(quotes["date"][0]), quotes.notes):
        # The price drops at the open, so even an option that expires that morning is paid after it.
        later = (
            quotes["maturity"][quotes["expiry"] >= to_days(dividend.date)]
            if "expiry" in quotes
            else np.zeros(0)
        )
        due.append(dividend._replace(maturity=float(np.min(later, initial=dividend.maturity))))
    quotes.dividends = tuple(due)
    if due:
        quotes.notes.append(f"Cash dividends are escrowed: {len(due)} from {due[0].date} on.")


def with_cash_until(chain: Chain, quotes: Quotes, options: ReadOptions) -> Chain:
    """The chain with the `cash_until` of the options, or of a tidy file, or else the default.

    The price cannot fall below the cash that is still to come, so no model reaches a put that is worth more than
    its strike's excess over that cash. Such quotes are dropped.
    """
    years = options.cash_until
    if not chain.dividends:
        unused = (
            ()
            if years is None
            else (worded("--cash-until has no effect, since no dividend is still to come."),)
        )
        return replace(chain, notes=(*chain.notes, *unused))
    if years is None:
        stored = quotes["cash_until"][0] if "cash_until" in quotes else np.nan
        years = DEFAULT_CASH_UNTIL if np.isnan(stored) else float(stored)
    chain = replace(chain, cash_until=years)
    notes = list(chain.notes)
    if chain.dividends[-1].maturity > years:
        notes.append(
            f"Dividends after {chain.cash_until:g} years are in proportion to the price; --cash-until changes that."
        )
    strike, forward, maturity, vol = (
        chain.quotes[name].to_numpy() for name in ("strike", "forward", "maturity", "iv")
    )
    time_value = black_price(forward, strike, maturity, vol, strike >= forward)
    is_beyond = time_value >= np.minimum(strike, forward) - escrow_at_expiry(chain)
    if is_beyond.all():
        raise InputError(
            f"The cash dividends of {chain.cash_until:g} years leave too little of the price to explain any quote "
            f"of {chain.source}. Lower --cash-until."
        )
    dropped = dict(chain.dropped_rows)
    if is_beyond.any():
        dropped["covered by the cash dividends"] = tuple(chain.quotes["row"][is_beyond].tolist())
        notes.append(
            f"{is_beyond.sum():,} quotes need the price to fall below the cash dividends still to come, and are "
            "left out. A lower --cash-until keeps them."
        )
    kept = chain.quotes[~is_beyond].reset_index(drop=True)
    return replace(chain, quotes=kept, notes=tuple(map(worded, notes)), dropped_rows=dropped)


def check_below_spot(quotes: Quotes, spot: float) -> None:
    total = 0.0
    for dividend in quotes.dividends:
        if (total := total + dividend.amount) >= spot:
            what = "The dividend of {} is" if dividend.amount == total else "The dividends up to {} add up to"
            raise InputError(
                f"{what.format(dividend.date)} {total:g}, which is not below the spot, {spot:.6g}. "
                "Give each as cash per share, in the strikes' currency."
            )


def value_at_expiry(dividends: Dividends, maturity: np.ndarray, growth: np.ndarray | float) -> np.ndarray:
    """What the dividends up to each maturity take off its forward."""
    total = np.zeros(len(maturity))
    for _, time, amount in dividends:
        total += np.where(time <= maturity, amount * np.exp(growth * (maturity - time)), 0.0)
    return total


def implied_growth(
    dividends: Dividends, spot: np.ndarray, forward: np.ndarray, maturity: np.ndarray
) -> np.ndarray:
    """The g that gives these forwards. Each round gains as many digits as the dividends are small."""
    growth = np.log(forward / spot) / maturity
    for _ in range(12):
        growth = np.log((forward + value_at_expiry(dividends, maturity, growth)) / spot) / maturity
    return growth


def note_missing_dividends(
    quotes: Quotes, maturities: np.ndarray, forwards: np.ndarray, rate: float, dear_calls: np.ndarray
) -> None:
    """Say so if American quotes show cash dividends. `dear_calls` is `Parity.dear_calls`.

    Under a yield the log forwards lie on a smooth curve. A cash dividend puts a step in it, and makes calls in the
    money worth exercising just before the step.
    """
    known = ~np.isnan(forwards) & (maturities < 1.1)  # later ones are too loosely quoted
    times = np.append(0.0, maturities[known])
    logs = np.log(np.append(quotes["exercise_spot"][0], forwards[known]))
    gaps, rises = np.diff(times), np.diff(logs)
    # Each interval's shortfall from the growth of its faster neighbour, allowing for noise and a sloping rate.
    speeds = np.pad((rises - _LEAST_DROP / 2) / gaps, 1, constant_values=-np.inf)
    drops = (np.minimum(np.maximum(speeds[:-2], speeds[2:]), rate) - 0.01) * gaps - rises
    if drops.max(initial=0) > _LEAST_DROP:
        i = np.argmax(drops > _LEAST_DROP)
        sign = f"the forward steps down between {times[i] * 365:.0f} and {times[i + 1] * 365:.0f} days"
    elif (dear_calls > _LEAST_DROP / 2).any():
        days = maturities[np.argmax(dear_calls > _LEAST_DROP / 2)] * 365
        sign = f"calls in the money at {days:.0f} days are dearer than early exercise under a yield explains"
    else:
        return
    quotes.warn(
        f"The stock seems to pay cash dividends: {sign}. Taking them as a yield can put vols out by whole "
        "points, so give their ex-dates and amounts with --dividends."
    )
