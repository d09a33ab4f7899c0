"""The early-exercise premium of American options under Black-Scholes, with a yield and cash dividends."""

import math
from itertools import pairwise

import numpy as np

from jaxvol.market.clean.dividends import implied_growth
from jaxvol.market.quotes import Dividends
from jaxvol.numerics.black import black_implied_vol, black_price, black_vega

_BATCH = 256  # options per tree, so that the tree stays in the cache
_REACH = 5.5  # standard deviations from the middle of a trinomial tree to its edge


def exercise_premium(
    spot: np.ndarray | float,
    forward: np.ndarray,
    strike: np.ndarray,
    maturity: np.ndarray,
    rate: np.ndarray,
    vol: np.ndarray,
    is_call: np.ndarray,
    steps: int = 192,
    dividends: Dividends = (),
) -> np.ndarray:
    """American less European price, from binomial trees extrapolated in the number of steps."""
    if dividends:
        terms = np.broadcast_arrays(spot, forward, strike, maturity, rate, vol, is_call)
        premium = np.zeros(len(strike))
        for years in np.unique(maturity):
            these = np.flatnonzero((maturity == years) & (vol > 0))
            due = tuple(each for each in dividends if each.maturity <= years)
            for i in np.array_split(these, len(these) // _BATCH + 1) if len(these) else ():
                s, f, k, t, r, v, c = (term[i] for term in terms)
                premium[i] = (
                    _cash_premium(s, f, k, t, r, v, c, max(steps, 96), due)
                    if due
                    else exercise_premium(s, f, k, t, r, v, c, steps)
                )
        return premium
    dividend_yield = rate - np.log(forward / spot) / maturity
    # A call is a put with spot and strike exchanged, and rate and yield (McDonald and Schroder).
    spot, strike = np.where(is_call, strike, spot), np.where(is_call, spot, strike)
    rate, dividend_yield = np.where(is_call, dividend_yield, rate), np.where(is_call, rate, dividend_yield)
    premium = np.zeros(len(strike))
    exercisable = ((rate > 0) | (dividend_yield < rate)) & (vol > 0)
    # Short and out of the money, the premium and its error are both small.
    halvings = np.digitize(-maturity, [-1.0, -0.25]) * (spot > 0.995 * strike)
    for halving in range(3):
        these, n = np.flatnonzero(exercisable & (halvings == halving)), max(steps >> halving, 32)
        for start in range(0, len(these), _BATCH):
            i = these[start : start + _BATCH]
            put = spot[i] / strike[i], maturity[i], rate[i], dividend_yield[i], vol[i]
            premium[i] = strike[i] * np.maximum(2 * _put_premium(*put, n) - _put_premium(*put, n // 2), 0)
    return premium


def _put_premium(
    spot: np.ndarray,
    maturity: np.ndarray,
    rate: np.ndarray,
    dividend_yield: np.ndarray,
    vol: np.ndarray,
    steps: int,
) -> np.ndarray:
    """For a unit strike. Black's formula takes the last step, which makes the error smooth in `steps`."""
    dt = maturity / steps
    growth, discount, jump = np.exp((rate - dividend_yield) * dt), np.exp(-rate * dt), vol * np.sqrt(dt)
    down = growth * np.exp(-jump) / np.cosh(jump)  # even odds, and the forward exactly
    level = spot * down ** (steps - 1) * np.exp(2 * jump * np.arange(steps)[:, None])
    value = discount * black_price(level * growth, 1.0, dt, vol, False)
    odds = np.cumprod([0.5 ** (steps - 1), *((steps - j) / j for j in range(1, steps))])
    european = discount ** (steps - 1) * (odds @ value)
    value = np.maximum(value, 1 - level)
    back, half_discount = 1 / down, discount / 2
    for nodes in range(steps - 1, 0, -1):
        level = level[:nodes]
        level *= back
        value = value[:-1] + value[1:]
        value *= half_discount
        np.maximum(value, 1 - level, out=value)
    return value[0] - european


def _cash_premium(
    spot: np.ndarray,
    forward: np.ndarray,
    strike: np.ndarray,
    maturity: np.ndarray,
    rate: np.ndarray,
    vol: np.ndarray,
    is_call: np.ndarray,
    steps: int,
    dividends: Dividends,
) -> np.ndarray:
    """For options of one expiry, in a trinomial tree, whose steps can be uneven and so land on each ex-date.

    The tree carries the price less the dividends still to come, and exercise collects both. The European price
    comes from the same tree, so that most of its error cancels.
    """
    end, sign = maturity[0], np.where(is_call, 1.0, -1.0)
    growth = implied_growth(dividends, spot, forward, maturity)
    paid = {
        each.maturity: sum(d.amount for d in dividends if d.maturity == each.maturity) for each in dividends
    }
    spans = pairwise(sorted({0.0, *paid, end}))
    times = np.unique([t for a, b in spans for t in np.linspace(a, b, math.ceil((b - a) / end * steps) + 1)])
    spacing = math.sqrt(1.5 * end / steps)  # of the Brownian motion; a full step then has three equal odds
    middle = math.ceil(_REACH * math.sqrt(end) / spacing)
    shape = np.exp(vol * spacing * np.arange(-middle, middle + 1)[:, None])
    bend = 2 * np.cosh(vol * spacing) - 2

    # Each node's mean is exactly the forward, given the odds of the steps up to it.
    odds = np.diff(times) / (2 * spacing**2)
    means = np.cumprod(np.vstack([np.ones_like(vol), 1 + odds[:, None] * bend]), axis=0)
    last = end - times[-2]
    discount, level, escrow = np.exp(-rate * last), forward * shape / means[-2], paid.get(end, 0.0)
    # Black's formula takes the last step. A call is exercised just before a dividend on the day of expiry.
    strikes = np.array([strike - escrow * is_call, strike])[:, None]
    values = discount * black_price(level, np.maximum(strikes, 1e-9 * strike), last, vol, is_call)
    for at in range(len(times) - 2, -1, -1):
        time, step = times[at], times[at + 1] - times[at]
        if at < len(times) - 2:
            values[:, 1:-1] += odds[at] * np.diff(values, 2, axis=1)
            values *= np.exp(-rate * step)
        escrow = escrow * np.exp(-growth * step)
        cash = escrow + paid.get(time, 0.0) * is_call  # a put is exercised just after the drop
        escrow = escrow + paid.get(time, 0.0)
        risky = shape * (sign * forward * np.exp(-growth * (end - time)) / means[at])
        np.maximum(values[0], risky + sign * (cash - strike), out=values[0])
    return values[0, middle] - values[1, middle]


def implied_premium(
    price: np.ndarray,
    spot: np.ndarray,
    forward: np.ndarray,
    strike: np.ndarray,
    maturity: np.ndarray,
    discount: np.ndarray,
    is_call: np.ndarray,
    dividends: Dividends = (),
) -> np.ndarray:
    """The premium at the vol that reproduces each American price; NaN where the price determines no vol."""
    rate = -np.log(discount) / maturity
    exercise = np.where(is_call, spot - strike, strike - spot)
    vol = black_implied_vol(price / discount, forward, strike, maturity, is_call)
    premium, before, gap_before = (np.full(len(price), np.nan) for _ in range(3))
    i = np.flatnonzero((vol > 0) & (price > exercise + 1e-6 * spot))
    for _ in range(20):  # the secant method, from the European vol, which is an upper bound
        if not len(i):
            break
        contract = forward[i], strike[i], maturity[i]
        trial = exercise_premium(spot[i], *contract, rate[i], vol[i], is_call[i], dividends=dividends)
        gap = discount[i] * black_price(*contract, vol[i], is_call[i]) + trial - price[i]
        vega = discount[i] * black_vega(*contract, vol[i])
        done = abs(gap) < 2e-5 * vega
        premium[i[done]] = trial[done]
        secant = (gap - gap_before[i]) / (vol[i] - before[i])
        before[i], gap_before[i] = vol[i], gap
        vol[i] = np.clip(vol[i] - gap / np.where(secant > 0, secant, vega), vol[i] / 2, vol[i] * 2)
        i = i[~done]
    return premium
