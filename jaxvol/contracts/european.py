"""Options on the price at one date: calls, puts and digitals. Any model that has European prices can price them."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.contracts.terms import IS_CALL, MATURITY, STRIKE
from jaxvol.engines.european.prices import price_with_error
from jaxvol.engines.european.sensitivities import greeks
from jaxvol.engines.job import Claim, Estimate, Job, has_european_prices, label
from jaxvol.inputs.arguments import any_traced, is_traced, namespace
from jaxvol.inputs.contract import Contract, term
from jaxvol.models.base import Model

_STEP = 0.05  # between the strikes of a difference, in standard deviations of the log price
_OFFSETS = np.arange(-3, 4)
#: Finite-difference weights on those strikes: for the first three derivatives, and for a less accurate first
#: derivative from which the error is estimated.
_WEIGHTS = np.array(
    [
        np.array([-1, 9, -45, 0, 45, -9, 1]) / 60,
        np.array([2, -27, 270, -490, 270, -27, 2]) / 180,
        np.array([1, -8, 13, 0, -13, 8, -1]) / 8,
        np.array([0, 1, -8, 0, 8, -1, 0]) / 12,
    ]
)


class _AtMaturity(Contract):
    strike = STRIKE
    maturity = MATURITY
    is_call = IS_CALL

    def lacks_formula(self, model: Model) -> str | None:
        return None if has_european_prices(model) else f"{label(model)} has no characteristic function."

    def simulated_cost(self, job: Job) -> float:
        return 0.0


class European(_AtMaturity):
    """A call or a put that is exercised at its maturity.

    Args:
        strike: In the spot's currency.
        maturity: In years.
        expiry: In place of `maturity`, a date, for `fit.value`.
        is_call: True for a call, False for a put.

    Raises:
        InputError: If a term is missing or out of range.

    Example:
        >>> import jaxvol
        >>> from jaxvol.contracts import European
        >>> result = jaxvol.value(jaxvol.BlackScholes(sigma=0.2), European(strike=100, maturity=0.5), spot=100)
        >>> print(f"{result.price:.4f} {result.delta:.4f}")
        5.6372 0.5282
    """

    style = "european"

    def payoff(self, prices: Array) -> Array:
        return jnp.maximum(jnp.where(self.is_call, 1, -1) * (prices[-1] - self.strike), 0.0)

    def claim(self, spot: Array) -> tuple[Claim, Array, Array]:
        return Claim(spot, self.strike, self.is_call), self.maturity, self.maturity.reshape(1)

    def by_formula(self, job: Job, inversion: str) -> Estimate:
        # `greeks` would be differentiated too, which is slow to compile.
        if job.needs_delta and any_traced(job.model, self, job.market):
            return _Slopes.of(job, inversion).option()
        terms = job.market | {"strike": self.strike, "maturity": self.maturity, "is_call": self.is_call}
        result = price_with_error(job.model, **terms, method=inversion)
        if not job.needs_delta:
            return Estimate(result.price, result.error, np.full(job.shape, np.nan), status=result.status)
        slopes = greeks(job.model, **terms, method=inversion)
        return Estimate(result.price, result.error, slopes.delta, gamma=slopes.gamma, status=result.status)


class Digital(_AtMaturity):
    """Pays 1, or the share itself, if it ends in the money.

    Args:
        strike: In the spot's currency. A call pays above it, and a put below it.
        maturity: In years.
        expiry: In place of `maturity`, a date, for `fit.value`.
        is_call: True for a call, False for a put.
        pays: "cash" for 1, or "asset" for the share.

    Raises:
        InputError: If a term is missing or out of range.

    Example:
        >>> import jaxvol
        >>> from jaxvol.contracts import Digital
        >>> result = jaxvol.value(jaxvol.BlackScholes(sigma=0.2), Digital(strike=100, maturity=0.5), spot=100)
        >>> print(f"{result.price:.4f}")
        0.4718
    """

    style = "digital"
    pays = term(("cash", "asset"), "What a digital pays.", default="cash")

    def payoff(self, prices: Array) -> Array:
        is_paid = jnp.where(self.is_call, prices[-1] > self.strike, prices[-1] < self.strike)
        return is_paid * (1.0 if self.pays == "cash" else prices[-1])

    def by_formula(self, job: Job, inversion: str) -> Estimate:
        slopes = _Slopes.of(job, inversion)
        cash, xp = slopes.digital(), namespace(slopes)
        if self.pays == "cash":
            return cash
        option = slopes.option()
        parts = {
            name: self.strike * getattr(cash, name) + slopes.sign * getattr(option, name)
            for name in ("price", "delta", "gamma")
        }
        return cash._replace(error=self.strike * cash.error + xp.nan_to_num(option.error), **parts)


class _Slopes(NamedTuple):
    """An option's price, and its derivatives by the log strike, from its prices at seven strikes.

    The strike and the `spot` leave out any escrowed cash. Scaling both then scales the price, so its
    derivatives by the strike give those by the spot.
    """

    spot: Array
    strike: Array
    sign: Array
    discount: Array
    driven_forward: Array
    price: Array
    error: Array
    status: Array
    by_strike: Array
    slope_error: Array
    #: Whether the payoff is known already, and if so whether the option is in the money.
    is_settled: Array
    is_paid: Array

    @classmethod
    def of(cls, job: Job, inversion: str) -> _Slopes:
        contract, maturity = job.contract, job.contract.maturity
        xp, dtype = namespace(job.model, contract, job.market), job.spot.dtype
        offsets = _OFFSETS.reshape(-1, *(1,) * len(job.shape)).astype(dtype)
        cash, forward, discount = (
            job.escrow(maturity, maturity),
            job.forward(maturity),
            job.discount(maturity),
        )
        strike = contract.strike - cash

        def prices(strikes: Array) -> list[Array]:
            terms = {"strike": xp.broadcast_to(strikes, (len(offsets), *job.shape)), "maturity": maturity}
            found = price_with_error(
                job.model, **job.market, **terms, is_call=contract.is_call, method=inversion
            )
            return [xp.asarray(field) for field in found]

        # The option at the money gives the size of a standard deviation.
        deviation = math.sqrt(2 * math.pi) * prices(forward)[0][0] / (discount * (forward - cash))
        deviation = lax.stop_gradient(deviation) if is_traced(deviation) else deviation
        # Rounding would swamp a third difference over shorter steps.
        step = xp.maximum(_STEP * xp.nan_to_num(deviation, nan=0.1), 10 * np.sqrt(np.finfo(dtype).eps))
        is_settled = (maturity == 0) | (strike <= 0)
        price, error, status = prices(contract.strike + xp.maximum(strike, 0) * xp.expm1(step * offsets))
        slopes = xp.tensordot(_WEIGHTS.astype(dtype), price, 1) / xp.stack([step, step**2, step**3, step])
        slope_error = abs(slopes[0] - slopes[3]) + xp.nan_to_num(error.max(0)) / step
        sign = xp.where(contract.is_call, 1, -1).astype(dtype)
        is_paid = sign * (forward - contract.strike) > 0
        spot = job.spot - job.escrow(0.0, maturity)
        results = price[3], error[3], status.max(0), slopes[:3], slope_error
        return cls(
            spot,
            xp.where(strike > 0, strike, 1),
            sign,
            discount,
            forward - cash,
            *results,
            is_settled,
            is_paid,
        )

    def option(self) -> Estimate:
        first, second, _ = self.by_strike
        delta, gamma = (self.price - first) / self.spot, (second - first) / self.spot**2
        sure = self.is_paid * self.sign * self.discount * self.driven_forward / self.spot
        return self._unless_settled(Estimate(self.price, self.error, delta, gamma=gamma), self.price, sure)

    def digital(self) -> Estimate:
        (first, second, third), xp = self.by_strike, namespace(self)
        scale = -self.sign / self.strike
        price = xp.clip(scale * first, 0, self.discount)
        delta, gamma = -scale * (second - first) / self.spot, scale * (third - second) / self.spot**2
        error = xp.where(self.is_settled, 0, self.slope_error / self.strike)
        return self._unless_settled(
            Estimate(price, error, delta, gamma=gamma), self.is_paid * self.discount, 0.0
        )

    def _unless_settled(self, result: Estimate, price: Array, delta: Array | float) -> Estimate:
        xp, missing = namespace(self), 0 * self.price
        known = {"price": price, "delta": delta, "gamma": 0.0}
        chosen = {
            name: xp.where(self.is_settled, x + missing, getattr(result, name)) for name, x in known.items()
        }
        return result._replace(status=self.status, **chosen)
