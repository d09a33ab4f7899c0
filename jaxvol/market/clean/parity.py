"""Forwards and rates from put-call parity, C − P = e^(−rT) (F − K), for all expiries at once."""

from dataclasses import dataclass

import numpy as np

from jaxvol.market.clean.american import exercise_premium
from jaxvol.market.quotes import Quotes, group_median, rank_in_group, straddles
from jaxvol.numerics.black import black_implied_vol

_MOST_PAIRS = 80  # nearest the money: beyond them quotes are wide, and more often stale
_AMERICAN_PAIRS = 20
_TUKEY = 4.685 * 1.4826  # the usual cut-off, in median absolute residuals
_RATE_SCATTER = 0.001  # how far one expiry's rate may truly lie from its neighbours'
_RATE_PRIOR = 0.05  # how far from zero, if no expiry says anything


@dataclass
class Parity:
    """One entry per expiry. The forward is NaN where there is no pair."""

    forward: np.ndarray
    rate: np.ndarray
    pairs: np.ndarray
    smoothed: np.ndarray  # the rate owes more to other expiries than to this one's quotes
    dear_calls: (
        np.ndarray
    )  # by how much calls in the money exceed parity, beyond their spread, over the forward


class _Pairs:
    """Calls and puts of the same strike, and the residuals of parity among them."""

    def __init__(self, quotes: Quotes, expiry: np.ndarray, maturities: np.ndarray, american: bool) -> None:
        call, put = straddles(quotes)
        price = quotes["price"]
        straddle = price[call] + price[put]
        rank = rank_in_group(straddle, expiry[call])
        keep = (rank < _MOST_PAIRS) & (straddle > 0)
        if american:  # each costs several trees
            count = np.bincount(expiry[call][keep], minlength=len(maturities))[expiry[call]]
            keep &= rank % np.maximum(-(-count // _AMERICAN_PAIRS), 1) == 0
        call, put = call[keep], put[keep]
        self.maturities, self.expiry, self.strike = maturities, expiry[call], quotes["strike"][call]
        self.call, self.put, self.maturity = price[call], price[put], maturities[self.expiry]
        self.count = np.bincount(self.expiry, minlength=len(maturities))
        noise = np.sqrt(straddle[keep] * self.strike) * 1e-3
        if "bid" in quotes:
            spread = quotes["ask"] - quotes["bid"]
            width = np.hypot(spread[call], spread[put])
            width = np.maximum(width, self.median(width)[self.expiry] / 2)  # tight is not always fresh
            noise = np.where(width > 0, width, noise)
        self.noise, self.dividends = noise, quotes.dividends
        # The call's exercise premium less the put's, as a plane in the rate and the forward.
        self.excess, self.excess_by_rate, self.excess_by_forward = np.zeros((3, len(call)))
        self.otm_premium = np.zeros(len(call))

    def median(self, values: np.ndarray) -> np.ndarray:
        return group_median(values, self.expiry, len(self.count))

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.expiry, values, len(self.count))

    def first_rate(self) -> np.ndarray:
        """The median slope between each pair and the one half an expiry further on."""
        start = np.cumsum(self.count) - self.count
        count, first = self.count[self.expiry], start[self.expiry]
        other = first + (np.arange(len(first)) - first + count // 2) % count
        difference = self.call - self.put
        discount = self.median((difference - difference[other]) / (self.strike[other] - self.strike))
        rate = -np.log(discount) / self.maturities
        return np.where(np.abs(rate) < 1, rate, 0.0)

    def first_forward(self, rate: np.ndarray) -> np.ndarray:
        return self.median(self.strike + (self.call - self.put) * np.exp(rate[self.expiry] * self.maturity))

    def linearise_premium(self, spot: float, forwards: np.ndarray, rates: np.ndarray) -> None:
        forward, rate = forwards[self.expiry], rates[self.expiry]
        above = self.strike > forward
        european = (np.where(above, self.call, self.put) - self.otm_premium) * np.exp(rate * self.maturity)
        vol = black_implied_vol(european, forward, self.strike, self.maturity, above)
        rate_step, forward_step = 2e-3, 1e-3 * forward * np.sqrt(self.maturity)
        call, put = exercise_premium(
            spot,
            np.tile(np.concatenate([forward, forward, forward + forward_step]), 2),
            np.tile(self.strike, 6),
            np.tile(self.maturity, 6),
            np.tile(np.concatenate([rate, rate + rate_step, rate]), 2),
            np.tile(vol, 6),
            np.repeat([True, False], 3 * len(vol)),
            steps=32,
            dividends=self.dividends,
        ).reshape(2, 3, -1)
        here, by_rate, by_forward = call - put
        self.otm_premium = np.where(above, call[0], put[0])
        self.excess_by_rate = (by_rate - here) / rate_step
        self.excess_by_forward = (by_forward - here) / forward_step
        self.excess = here - self.excess_by_rate * rate - self.excess_by_forward * forward

    def residual(self, forward: np.ndarray, rate: np.ndarray) -> np.ndarray:
        """Call less put, less what parity and early exercise make it."""
        excess = self.excess + self.excess_by_rate * rate + self.excess_by_forward * forward
        return self.call - self.put - np.exp(-rate * self.maturity) * (forward - self.strike) - excess

    def dear_calls(self, forwards: np.ndarray, rates: np.ndarray) -> np.ndarray:
        forward = forwards[self.expiry]
        beyond = (self.residual(forward, rates[self.expiry]) - self.noise / 2) / forward
        is_deep = (self.strike < forward) & (self.put < self.call / 4)
        return np.where(self.total(is_deep) >= 2, self.median(np.where(is_deep, beyond, np.nan)), np.nan)

    def refine(self, forwards: np.ndarray, rates: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, ...]:
        """Gauss-Newton with Tukey's weights. Returns forwards, rates and the rates' standard errors."""
        for _ in range(5):
            forward, rate = forwards[self.expiry], rates[self.expiry]
            discount = np.exp(-rate * self.maturity)
            value = discount * (forward - self.strike)
            residual = self.residual(forward, rate) / self.noise
            by_forward = (discount + self.excess_by_forward) / self.noise
            by_rate = (self.excess_by_rate - self.maturity * value) / self.noise
            centred = residual - by_forward * self.median(residual / by_forward)[self.expiry]
            scale = self.median(abs(centred)) + 1e-9
            weight = np.maximum(1 - (centred / (_TUKEY * scale[self.expiry])) ** 2, 0) ** 2
            ff, fr, rr = (self.total(weight * x) for x in (by_forward**2, by_forward * by_rate, by_rate**2))
            fy, ry = self.total(weight * by_forward * residual), self.total(weight * by_rate * residual)
            information = rr - fr * fr / ff
            solvable = free & (information > 1e-9 * rr)
            step = np.where(solvable, np.clip((ry - fr * fy / ff) / information, -0.2, 0.2), 0.0)
            forwards, rates = forwards + (fy - fr * step) / ff, rates + step
        spare = self.total(weight > 0.0) - 2
        # Few pairs can agree by luck, so they are never trusted beyond a fraction of their spreads.
        deviation = np.maximum(1.4826 * scale, np.where(spare < 4, 0.2, 0.0))
        return forwards, rates, np.where(solvable, deviation / np.sqrt(information), np.inf)


def fit_parity(
    quotes: Quotes,
    expiry: np.ndarray,
    maturities: np.ndarray,
    given_rate: np.ndarray,
    american_spot: float | None,
) -> Parity | None:
    """None if no strike has both a call and a put. `american_spot` is None for European quotes."""
    pairs = _Pairs(quotes, expiry, maturities, american_spot is not None) if "price" in quotes else None
    if pairs is None or not len(pairs.strike):
        return None
    free = np.isnan(given_rate)
    # Early exercise bends parity's slope so much that it is no guide to the rate.
    rate = np.where(free, pairs.first_rate() if american_spot is None else 0.03, given_rate)
    forward = pairs.first_forward(rate)
    smoothed = np.zeros(len(maturities), bool)
    # However many pairs agree, ticks and settlement lags move a discount factor by about a basis point,
    # and American calls exercised for a dividend that we were not given move it by about a percent.
    floor = 1e-4 if american_spot is None else 1e-3 if quotes.dividends else 1e-2
    for _ in range(1 if american_spot is None else 4):
        if american_spot is not None:
            pairs.linearise_premium(american_spot, forward, rate)
        if free.any():
            _, own_rate, error = pairs.refine(forward, rate, free)
            rate, smoothed = _smooth(maturities, own_rate, np.where(free, error, 0.0), floor)
        forward, _, _ = pairs.refine(forward, rate, np.zeros_like(free))
    dear_calls = np.zeros(len(rate)) if american_spot is None else pairs.dear_calls(forward, rate)
    return Parity(np.where(forward > 0, forward, np.nan), rate, pairs.count, smoothed, dear_calls)


def looks_american(quotes: Quotes, expiry: np.ndarray) -> bool:
    """Whether put less call is convex in the strike, as early exercise makes it, in nearly every expiry."""
    call, put = straddles(quotes)
    forward, maturity = quotes["forward"][put], quotes["maturity"][put]
    x = np.where(maturity > 0.25, quotes["strike"][put] / forward - 1, np.nan)
    excess = (quotes["price"][put] - quotes["price"][call]) / forward - quotes["discount"][put] * x
    (x0, y0), (x1, y1), (x2, y2) = (
        [
            group_median(np.where(band, values, np.nan), expiry[put], expiry.max() + 1)
            for values in (x, excess)
        ]
        for band in (x < -0.15, abs(x) < 0.05, x > 0.15)
    )
    bend = y0 + (y2 - y0) * (x1 - x0) / (x2 - x0) - y1
    return bool(np.sum(bend > 5e-4) > max(1, 0.75 * np.sum(~np.isnan(bend))))


def _smooth(
    maturities: np.ndarray, rates: np.ndarray, errors: np.ndarray, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """Pull each rate towards its neighbours', by as much as its own standard error warrants."""
    variance = errors**2 + np.minimum(floor / maturities, 30 * errors) ** 2
    known = np.isfinite(variance) & np.isfinite(rates)
    variance, rates = np.where(known, variance, 1e6), np.where(known, rates, 0.0)
    log_maturity = np.log(maturities + 0.1)
    apart = _RATE_SCATTER**2 + (0.004 * (log_maturity[:, None] - log_maturity)) ** 2
    inflated = variance
    for _ in range(4):  # an expiry far from the curve is trusted less, whatever its standard error
        weight = 1 / (inflated + apart)
        curve = weight @ rates / (weight.sum(axis=1) + _RATE_PRIOR**-2)
        inflated = variance + np.minimum(np.maximum(abs(rates - curve) - 0.003, 0) ** 2, 100 * variance)
    doubt = _RATE_SCATTER**2
    trust = doubt / (doubt + inflated)
    return trust * rates + (1 - trust) * curve, trust < 0.5
