"""Whether what was read makes sense as a whole. A misreading that gets this far would look like a result."""

import numpy as np

from jaxvol.errors import InputError
from jaxvol.market.clean.screen import how_to_split
from jaxvol.market.options import ReadOptions
from jaxvol.market.quotes import Quotes, group_median
from jaxvol.numerics.black import black_implied_vol, intrinsic_value

_INCONSISTENT = ("outside the no-arbitrage bounds", "stale", "outlier", "arbitrage")


def check_forwards(quotes: Quotes, has_spot: bool) -> None:
    """Forwards must lie near each other and the spot."""
    maturities, first = np.unique(quotes["maturity"], return_index=True)
    forwards, apart = quotes["forward"][first], np.diff(maturities)
    jumps = abs(np.diff(np.log(forwards)))
    for allowed, is_refused in ((np.log(2) + apart, True), (0.15 + 0.3 * apart, False)):
        if (jumps > allowed).any():
            i = np.argmax(jumps - allowed)
            gap = " and ".join(f"{forwards[j]:.6g} at {maturities[j] * 365:.4g} days" for j in (i, i + 1))
            if is_refused:
                raise InputError(
                    f"{quotes.name} has forwards of {gap}, so it seems to mix underlyings. {how_to_split(quotes)}"
                )
            quotes.warn(f"The forwards {gap} are far apart. Check that they are of one underlying.")
    spot = quotes["spot"][first[0]]
    if has_spot and (gap_to_spot := abs(np.log(forwards[0] / spot))) > 0.05 + 0.3 * maturities[0]:
        both = f"spot {spot:.10g} is far from the nearest forward, {forwards[0]:.6g}"
        if gap_to_spot > np.log(2) + maturities[0]:
            raise InputError(f"{quotes.name}: the {both}. Give the right one with --spot.")
        if not any("looks stale" in note for note in quotes.notes):
            quotes.warn(f"The {both}. If it is wrong, give --spot.")


def doubt_spot(quotes: Quotes) -> None:
    """Without parity, only the prices deep in the money can contradict the spot: they are all but intrinsic."""
    sign = np.where(quotes["is_call"], 1, -1)
    forward, price = quotes["forward"], quotes["price"] / quotes["discount"]
    half_spread = np.nan_to_num(quotes["ask"] - quotes["bid"]) / 2 if "bid" in quotes else 0 * price
    time_value = (price - sign * (forward - quotes["strike"])) / forward
    is_deep = (sign * (forward - quotes["strike"]) > 0) & (price > 0)
    is_below = is_deep & (time_value + half_spread / forward < -0.003)
    if is_below.sum() >= max(3, 0.25 * is_deep.sum()):
        evidence = is_below
    else:
        # True time values fall fast with the depth. A wrong spot sets a floor under them all.
        depth = _depth(quotes)[0]
        evidence = is_deep & (depth > 1.5) & (quotes["maturity"] == quotes["maturity"].min())
        if evidence.sum() < 3 or np.ptp(depth[evidence]) < 0.7:
            return
        floor = (time_value - half_spread / forward)[is_deep].min()
        if floor < 0.003 or time_value[evidence].max() > 1.5 * floor:
            return
    shift = float(
        np.median((sign * time_value)[evidence & (quotes["maturity"] == quotes["maturity"][evidence].min())])
    )
    quotes.warn(
        f"The spot {quotes['spot'][0]:.10g} looks too {'high' if shift < 0 else 'low'} for these prices: those deep "
        f"in the money suggest about {quotes['spot'][0] * (1 + shift):.4g}, unless they are stale. "
        "Check --spot, --rate and --dividend-yield."
    )


def _depth(quotes: Quotes) -> tuple[np.ndarray, np.ndarray]:
    """How far in the money each quote is, in standard deviations, and its expiry's vol near the money."""
    maturities, expiry = np.unique(quotes["maturity"], return_inverse=True)
    x = np.log(quotes["forward"] / quotes["strike"])
    order = np.lexsort((abs(x), expiry))
    nearest = order[np.arange(len(x)) - np.searchsorted(expiry[order], expiry[order]) < 3]
    contract = (quotes[name][nearest] for name in ("forward", "strike", "maturity", "is_call"))
    vols = black_implied_vol((quotes["price"] / quotes["discount"])[nearest], *contract)
    vol = group_median(np.where(vols > 0, vols, np.nan), expiry[nearest], len(maturities))[expiry]
    return np.where(quotes["is_call"], x, -x) / (vol * np.sqrt(quotes["maturity"])), vol


def find_stale(quotes: Quotes) -> np.ndarray:
    """Quotes deep in the money that were made at another spot, which there is no parity to expose.

    The change of spot shows as time value: far more than a skew explains, or more than nearer strikes have.
    """
    depth, near = _depth(quotes)
    stale = (depth > 1.5) & (quotes["iv"] > near * (1.3 + 0.45 * depth))
    intrinsic = quotes["discount"] * intrinsic_value(quotes["forward"], quotes["strike"], quotes["is_call"])
    slack = 0.002 * quotes["forward"] + (
        np.nan_to_num(quotes["ask"] - quotes["bid"]) if "bid" in quotes else 0
    )
    time_value = quotes["price"] - intrinsic
    for maturity in np.unique(quotes["maturity"][depth > 1.5]):
        these = np.flatnonzero((quotes["maturity"] == maturity) & (depth > 0))
        these = these[np.argsort(depth[these])]
        least = np.minimum.accumulate((time_value + slack)[these])
        stale[these] |= (depth[these] > 1.5) & (time_value[these] > least)
    return stale


def find_exercised(quotes: Quotes) -> np.ndarray:
    """Quotes deep in the money whose spread spans the value of exercising now. They bound a vol, but give none."""
    value = np.where(quotes["is_call"], 1, -1) * (quotes["spot"] - quotes["strike"])
    spans = (value > 0) & (quotes["bid"] <= value) & (value <= quotes["ask"])
    return spans & (_depth(quotes)[0] > 2) if spans.any() else spans


def check_result(quotes: Quotes, options: ReadOptions) -> None:
    """Vols that point to a wrong unit of maturity, and a large share of quotes that contradict the rest."""
    typical, days = float(np.median(quotes["iv"])), quotes["maturity"] * 365
    if quotes.maturity_header and not options.maturity_unit and not 0.015 < typical < 2:
        cause = f"vols are typically {typical:.1%}, with {quotes.maturity_header} read as up to {days.max():.3g} days"
        if typical > 2 and days.max() < 5 and (np.round(days, 9) % 1).all():
            raise InputError(f"{quotes.name}: the {cause}. Say what its unit is with --maturity-unit.")
        quotes.warn(f"The {cause}. If that is not its unit, give --maturity-unit.")
    count = sum(len(quotes.dropped.get(reason, ())) for reason in _INCONSISTENT)
    judged = len(quotes) + count
    if count > max(3, 0.25 * judged):
        quotes.warn(
            f"{count:,} of {judged:,} quotes contradict the carry or their neighbours, and are dropped. So many "
            "suggest a wrong spot, rate, date or unit, stale prices, or several underlyings."
        )
