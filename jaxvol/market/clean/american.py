"""The early-exercise premium of American options under Black-Scholes with a continuous dividend yield."""

import numpy as np

from jaxvol.pricing.black import black_implied_vol, black_price, black_vega

_BATCH = 256  # options per tree, so that the tree stays in the cache


def exercise_premium(
    spot: np.ndarray | float,
    forward: np.ndarray,
    strike: np.ndarray,
    maturity: np.ndarray,
    rate: np.ndarray,
    vol: np.ndarray,
    is_call: np.ndarray,
    steps: int = 192,
) -> np.ndarray:
    """American less European price, from binomial trees extrapolated in the number of steps."""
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


def implied_premium(
    price: np.ndarray,
    spot: np.ndarray,
    forward: np.ndarray,
    strike: np.ndarray,
    maturity: np.ndarray,
    discount: np.ndarray,
    is_call: np.ndarray,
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
        trial = exercise_premium(spot[i], *contract, rate[i], vol[i], is_call[i])
        gap = discount[i] * black_price(*contract, vol[i], is_call[i]) + trial - price[i]
        vega = discount[i] * black_vega(*contract, vol[i])
        done = abs(gap) < 2e-5 * vega
        premium[i[done]] = trial[done]
        secant = (gap - gap_before[i]) / (vol[i] - before[i])
        before[i], gap_before[i] = vol[i], gap
        vol[i] = np.clip(vol[i] - gap / np.where(secant > 0, secant, vega), vol[i] / 2, vol[i] * 2)
        i = i[~done]
    return premium
