"""A spot, a forward and a discount factor for every quote: those given, or else what parity implies."""

import numpy as np

from jaxvol.errors import InputError
from jaxvol.market.clean.dividends import check_below_spot, note_missing_dividends, value_at_expiry
from jaxvol.market.clean.implied_carry import from_prices_and_vols
from jaxvol.market.clean.parity import Parity, fit_parity, looks_american
from jaxvol.market.clean.screen import how_to_split
from jaxvol.market.clean.stated_vols import rates_in_percent
from jaxvol.market.options import Question, ReadOptions
from jaxvol.market.quotes import Quotes, group_median

_USUAL_RATES = (-0.015, 0.09)
_NEAR = 10 / 365  # a forward this short is a better spot than one quoted at another moment


def attach_carry(quotes: Quotes, options: ReadOptions, american: bool) -> None:
    maturity = quotes["maturity"]
    maturities, expiry = np.unique(maturity, return_inverse=True)
    if options.forward and len(maturities) > 1:
        raise InputError(
            f"{quotes.name} has {len(maturities)} expiries, so one --forward cannot serve. "
            "Pick one with --expiry, add a forward column, or give --spot and --rate."
        )

    def by_expiry(values: np.ndarray) -> np.ndarray:
        return group_median(values, expiry, len(maturities))

    def given(name: str) -> np.ndarray:
        if (option := getattr(options, name, None)) is not None:
            return np.full(len(quotes), option)
        if name not in quotes:
            return np.full(len(quotes), np.nan)
        return quotes[name] if quotes.tidy else by_expiry(quotes[name])[expiry]

    if ("rate" in quotes or options.rate is not None) and not quotes.finished:
        _check_rate(quotes, expiry, maturities, options.rate, american)
    spot, forward, dividend_yield = given("spot"), given("forward"), given("dividend_yield")
    discount = _first_known(given("discount"), np.exp(-given("rate") * maturity))
    if np.isnan(spot).any() and not np.isnan(spot).all():
        spot = _first_known(spot, np.nanmedian(spot))
    if spot.max() > 1.25 * spot.min():
        raise InputError(
            f"{quotes.name}: the spot runs from {spot.min():g} (row {quotes['row'][spot.argmin()]}) to "
            f"{spot.max():g} (row {quotes['row'][spot.argmax()]}). A chain is one underlying on one day: "
            f"correct the cell if it is wrong. {how_to_split(quotes)}"
        )
    check_below_spot(quotes, float(np.median(quotes["strike"]) if np.isnan(spot[0]) else spot[0]))
    prepaid = spot * np.exp(-dividend_yield * maturity)

    def carried(discount: np.ndarray) -> np.ndarray:
        growth = -np.log(discount) / maturity - dividend_yield
        return prepaid / discount - value_at_expiry(quotes.dividends, maturity, growth)

    def gross(forwards: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """The expiries' forwards with the cash dividends added back, which grow smoothly from the spot."""
        return forwards + value_at_expiry(quotes.dividends, maturities, rates)

    if options.dividend_yield is not None and not options.forward and not np.isnan(prepaid).any():
        forward = np.full(len(quotes), np.nan)  # an option outranks a column
    stated = not np.isnan(forward).all()
    origin = "as given" if stated else "from the given spot and dividend yield"
    forward = _first_known(forward, carried(discount))

    parity = None
    if np.isnan(forward + discount).any():
        rates = -np.log(by_expiry(discount)) / maturities
        parity = fit_parity(quotes, expiry, maturities, rates, None)
        # Calls exercised for a dividend bias the first forwards, so a spot taken from them needs a second round.
        for _ in range(american * (2 if quotes.dividends and np.isnan(spot[0]) else 1)):
            if parity:
                forwards = gross(parity.forward, np.clip(parity.rate, 0, 0.1))
                quotes["exercise_spot"] = level = _exercise_spot(maturities, forwards, float(np.median(spot)))
                parity = fit_parity(quotes, expiry, maturities, rates, level)
        if parity and american and not quotes.dividends:
            note_missing_dividends(quotes, maturities, parity.forward, parity.rate.max(), parity.dear_calls)
        if (
            not parity
            and np.isnan(spot).all()
            and np.isnan(forward).all()
            and (both := from_prices_and_vols(quotes, expiry))
        ):
            forward, discount = both[0][expiry], _first_known(discount, both[1][expiry])
            origin = "those at which the file's vols give its prices"
    discount = _fill_discount(quotes, discount, parity, expiry, has_forward=not np.isnan(forward).any())
    forward = _first_known(forward, carried(discount))
    if np.isnan(forward).any():
        forward = _fill_forward(quotes, forward, spot, discount, parity, expiry, maturities)
    else:
        gap = abs(parity.forward[expiry] / forward - 1) if parity else np.zeros(len(quotes))
        check = ""
        if np.mean(gap > 0.002 * np.sqrt(maturity)) > 0.25:  # calls and puts would differ by half a vol point
            remedy = "--columns 'forward='" if stated and not options.forward else "leaving those out"
            check = f". Parity differs from them by up to {np.nanmax(gap):.2%}; {remedy} uses parity instead"
        is_overridden = options.forward or options.dividend_yield is not None
        (quotes.warn if check and is_overridden else quotes.notes.append)(f"Forwards are {origin}{check}.")

    if np.isnan(spot).any():
        discounts = by_expiry(discount)
        forwards = gross(by_expiry(forward), -np.log(discounts) / maturities)
        level = _implied_spot(maturities, forwards, discounts, options.dividend_yield)
        check_below_spot(quotes, level)
        spot = np.full(len(quotes), level)
        quotes.notes.append(f"There is no spot, so it is inferred from the nearest forwards: {level:.6g}.")
    elif (
        parity
        and maturities[0] < 0.1
        and abs(np.log(gross(parity.forward, parity.rate)[0] / spot[0])) > 0.005 + maturities[0] / 10
    ):
        quotes.warn(f"The spot {spot[0]:.10g} looks stale: the nearest forward is {parity.forward[0]:.6g}.")
    quotes["spot"], quotes["forward"], quotes["discount"] = spot, forward, discount
    if parity and options.american is None and "american" not in quotes and looks_american(quotes, expiry):
        quotes.warn(
            "The quotes are read as European, but look American: far from the money they depart from "
            "put-call parity. If they are, give --american."
        )


def _check_rate(
    quotes: Quotes, expiry: np.ndarray, maturities: np.ndarray, given: float | None, american: bool
) -> None:
    """Compare the given rate, or the file's, with those that parity gives, where it gives them firmly."""
    parity = (
        None if american else fit_parity(quotes, expiry, maturities, np.full(len(maturities), np.nan), None)
    )
    if not parity or not (is_firm := ~parity.smoothed & (maturities > 0.1)).any():
        return
    implied = np.median(parity.rate[is_firm])
    if given is not None:
        if abs(implied - given) > 0.03:
            quotes.warn(
                f"The rate is {given:.2%} as given, but put-call parity gives {implied:.2%}. Check --rate."
            )
        return
    stated = np.median(group_median(quotes["rate"], expiry, len(maturities))[is_firm])
    if quotes.doubtful_rate and abs(implied - stated / 100) < 0.02:
        quotes.notes.append(f"{quotes.doubtful_rate} is in percent: put-call parity gives {implied:.2%}.")
        rates_in_percent(quotes)
    elif abs(implied - stated) > 0.03:
        quotes.warn(
            f"The file's rate is {stated:.2%}, but put-call parity gives {implied:.2%}. Check --rate-unit, "
            "or use parity's with --columns 'rate='."
        )
    else:
        quotes.doubtful_rate = ""


def _first_known(values: np.ndarray, fallback: np.ndarray | float) -> np.ndarray:
    return np.where(np.isnan(values), fallback, values)


def _fill_discount(
    quotes: Quotes, discount: np.ndarray, parity: Parity | None, expiry: np.ndarray, has_forward: bool
) -> np.ndarray:
    if not np.isnan(discount).any():
        return discount
    if parity:
        quotes.notes += _about_rates(parity, quotes["maturity"].max())
        return _first_known(discount, np.exp(-parity.rate[expiry] * quotes["maturity"]))
    offer = quotes.offers.get("rate", "")
    if quotes.tidy and not has_forward and ("spot" in quotes):
        raise Question(
            f"{quotes.name} has a spot but no {'known ' * bool(offer)}rate, and no call and put share a strike "
            f"to imply one. Add a rate or forward column, or give --rate (0 if you mean none).{offer}",
            rate=0.0,
        )
    lack = "No column is known to hold the rate, and there is" if offer else "There is no rate, and"
    quotes.notes.append(f"{lack} no parity to imply one, so it is taken as 0; --rate sets it.{offer}")
    return _first_known(discount, 1.0)


def _about_rates(parity: Parity, longest: float) -> list[str]:
    smoothed, count, rate = int(parity.smoothed.sum()), len(parity.rate), parity.rate[-1]
    if count == 1:
        detail = ", which determines the rate only loosely; --rate sets it"
    else:
        detail = f"; {smoothed} of {count} expiries say too little, and are smoothed"
    notes = [f"Discount factors are from put-call parity{detail * bool(smoothed)}."]
    if not _USUAL_RATES[0] < rate < _USUAL_RATES[1]:
        # Over a short time, a slight bias in the prices looks like an extraordinary rate.
        doubt = "is not determined" if longest < 0.25 or parity.smoothed[-1] else "is unusual"
        notes.append(
            f"The rate {doubt}: parity over {longest * 365:.0f} days gives {rate:.1%}. Give it with --rate."
        )
    return notes


def _fill_forward(
    quotes: Quotes,
    forward: np.ndarray,
    spot: np.ndarray,
    discount: np.ndarray,
    parity: Parity | None,
    expiry: np.ndarray,
    maturities: np.ndarray,
) -> np.ndarray:
    rates = -np.log(group_median(discount, expiry, len(maturities))) / maturities
    cash = value_at_expiry(
        quotes.dividends, maturities, rates
    )  # added back, since it puts steps in the curve
    known = group_median(forward, expiry, len(maturities)) + cash
    if parity:
        known = _first_known(known, _without_strays(maturities, parity.forward + cash, parity))
    if np.isnan(known).all():
        if np.isnan(spot).any():
            raise Question(
                f"{quotes.name} has no spot or forward, and no call and put share a strike to imply one. "
                f"Add a spot or forward column, or give --spot and --rate.{quotes.offers.get('spot', '')}",
                spot=float(np.median(quotes["strike"])),
            )
        if not quotes.dividends:
            offer = quotes.offers.get("dividend_yield", "")
            quotes.notes.append(
                f"There is no {'known ' * bool(offer)}dividend yield, so it is taken as 0; "
                f"--dividend-yield sets it.{offer}"
            )
        return spot / discount - cash[expiry]
    missing = int(np.isnan(known).sum())
    detail = (
        f"; {missing} of {len(known)} expiries have no reliable pair, and are interpolated" if missing else ""
    )
    quotes.notes.append(f"Forwards are {'from put-call parity' if parity else 'as given'}{detail}.")
    return _first_known(forward, (_interpolated(maturities, known, float(spot[0]), rates) - cash)[expiry])


def _without_strays(maturities: np.ndarray, forwards: np.ndarray, parity: Parity) -> np.ndarray:
    """One or two pairs cannot outvote a stale quote, so their forward must lie near the others' curve."""
    sure = np.where(parity.pairs >= 3, forwards, np.nan)
    if np.sum(sure > 0) < 2:
        return forwards
    gap = abs(np.log(forwards / _interpolated(maturities, sure, np.nan, parity.rate)))
    return np.where(gap > 0.005 + 0.01 * maturities, np.nan, forwards)


def _interpolated(maturities: np.ndarray, forwards: np.ndarray, spot: float, rates: np.ndarray) -> np.ndarray:
    """Log-linear between the known forwards, and at their overall growth rate outside them."""
    known = ~np.isnan(forwards)
    times, logs = maturities[known], np.log(forwards[known])
    if times[-1] - times[0] > 0.05:
        growth = (logs[-1] - logs[0]) / (times[-1] - times[0])
    elif spot > 0 and times[-1] > 0.05:
        growth = (logs[-1] - np.log(spot)) / times[-1]
    else:
        growth = rates[known][-1]
    outside = maturities - np.clip(maturities, times[0], times[-1])
    return np.where(known, forwards, np.exp(np.interp(maturities, times, logs) + growth * outside))


def _implied_spot(
    maturities: np.ndarray, forwards: np.ndarray, discounts: np.ndarray, dividend_yield: float | None
) -> float:
    if dividend_yield is None and maturities[-1] - maturities[0] > 0.05:
        later = min(int(np.searchsorted(maturities, maturities[0] + 0.25)), len(maturities) - 1)
        growth = np.log(forwards[later] / forwards[0]) / (maturities[later] - maturities[0])
        return float(forwards[0] * np.exp(-growth * maturities[0]))
    return float(forwards[0] * discounts[0] * np.exp((dividend_yield or 0) * maturities[0]))


def _exercise_spot(maturities: np.ndarray, forwards: np.ndarray, spot: float) -> float:
    """The spot that holders could exercise against when the quotes were made."""
    known = ~np.isnan(forwards)
    if not known.any():
        return spot
    times, forwards = maturities[known], forwards[known]
    implied = _implied_spot(times, forwards, np.ones(len(times)), None)
    return implied if np.isnan(spot) or (times[0] < _NEAR and abs(implied / spot - 1) > 1e-3) else spot
