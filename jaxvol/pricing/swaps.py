"""Fair strikes of variance and volatility swaps under the affine models, and of variance swaps under a local vol."""

from __future__ import annotations

import enum
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvol.contracts.cash import cash_effect
from jaxvol.engines.european.by_maturity import in_blocks, row_bytes
from jaxvol.engines.fourier import lewis
from jaxvol.engines.fourier.forward_transform import (
    ForwardReturn,
    expected_variance,
    memory,
    require_affine,
    second_moment_explodes,
)
from jaxvol.engines.fourier.root_variance import expected_root, has_laplace_transform
from jaxvol.engines.grid.marginals import Slices, slices_of
from jaxvol.errors import InputError
from jaxvol.inputs.arguments import any_traced, is_traced, namespace, years_array
from jaxvol.inputs.curve import Curve, changed_curve, log_carry, without_dividends
from jaxvol.inputs.swap_terms import check_payoff, check_returns, checked_observations, checked_terms
from jaxvol.inputs.vanillas import NO_RATE, Contracts, single_model
from jaxvol.models.base import Model
from jaxvol.models.dynamics import Dynamics, Events, ExtendedDynamics, Piecewise, as_pieces, regime_average
from jaxvol.models.local_vol import has_surface
from jaxvol.models.parts import unwrap
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.process import with_default_settings

_RELATIVE_ERROR_LIMIT = 1e-4
# For the effect of cash dividends: the paths, and the observations that stand for continuous sampling.
_PATHS, _CONTINUOUS = 20_000, 1000
_SAMPLED_RETURNS = 4_000_000  # in all the paths that correct a strip of options for discrete sampling


class Refusal(enum.IntEnum):
    NONE = 0
    EXPLODES = 1
    NEGATIVE = 2
    NOT_A_TRANSFORM = 3
    NOT_CONVERGED = 4
    BEYOND_LEVERAGE = 5


_REASONS = {
    Refusal.EXPLODES: (
        "the squared simple return has an infinite mean, as its moment explodes. "
        'Use more observations, or returns="log"'
    ),
    Refusal.NEGATIVE: "the expected variance is negative. Use a higher theta_drift or a shorter maturity",
    Refusal.NOT_A_TRANSFORM: (
        "the formula stops being a characteristic function before it has decayed, since it lets variance go "
        "negative. Use less noise in the variance or its level, a shorter maturity, or jaxvol.simulate_swaps"
    ),
    Refusal.NOT_CONVERGED: "the estimated numerical error is too large. Use jaxvol.simulate_swaps",
    Refusal.BEYOND_LEVERAGE: "its leverage ends before then. Use a shorter maturity, or the local vol alone",
}


class _Swap(NamedTuple):
    """One swap. `carry` is the rate less the dividend yield, unless there is a `curve`.

    The returns are padded to a round number of `slots`, so that swaps share compiled code. The padding repeats
    the last return, and `total` leaves it out.
    """

    model: Model
    maturity: Array
    carry: Array
    curve: Curve | None
    observations: Array
    slots: int

    @property
    def period(self) -> Array:
        return self.maturity / self.observations

    @property
    def returns(self) -> ForwardReturn:
        return ForwardReturn(model=self.model, period=self.period)

    @property
    def ends(self) -> Array:
        return self.period * jnp.minimum(jnp.arange(1, self.slots + 1), self.observations)

    @property
    def drifts(self) -> Array:
        """The log growth of the forward over each return."""
        if self.curve is None:
            return jnp.full(self.slots, self.carry * self.period)
        return log_carry(self.curve, self.ends) - log_carry(self.curve, self.ends - self.period)

    def total(self, by_slot: Array) -> Array:
        return jnp.where(jnp.arange(self.slots) < self.observations, by_slot.ravel(), 0.0).sum()


@with_default_settings
def variance_swap(
    model: Model,
    *,
    maturity: ArrayLike,
    observations: int | None = 252,
    rate: ArrayLike = NO_RATE,
    dividend_yield: ArrayLike = NO_RATE,
    curve: Curve | None = None,
    returns: str = "simple",
    dividend_adjusted: bool = False,
) -> Array:
    """The fair strike of a variance swap: the mean of 100²/T · Σ return². It works under jit, vmap and grad.

    Args:
        model: One parameter set of an affine model or one with a local vol, or with `observations=None` of
            rough Heston.
        maturity: In years. It broadcasts with the rate and the yield.
        observations: N, the count of equally spaced returns up to the maturity. None samples continuously.
        rate: Continuously compounded: 0.05 is 5%.
        dividend_yield: Continuously compounded.
        curve: In place of `rate` and `dividend_yield`.
        returns: "simple", as He and Lin define the swap, or "log", as the market does. The market also
            annualises by 252/N in place of 1/T, which multiplies the strike by 252·T/N.
        dividend_adjusted: Take each cash dividend off the price before it, as swaps on single stocks do, so that
            its drop is no return.

    Returns:
        The strike in variance points: 400 is a volatility of 20%. The effect of any cash dividends is simulated.

    Raises:
        InputError: For terms out of range, a model that is not affine, or a strike that does not exist.
            In traced code such a strike is NaN.

    Example:
        >>> import jaxvol
        >>> model = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7)
        >>> print(f"{jaxvol.variance_swap(model, maturity=1, observations=None):.2f}")
        400.00
    """
    check_returns(returns)
    count = 1 if observations is None else checked_observations(observations)
    sampling = "continuous" if observations is None else "discrete"
    if has_surface(model):
        years, carry = checked_terms(maturity, rate, dividend_yield, curve)
        strike = _by_replication(single_model(model), years, observations and count, carry, curve, returns)
    else:
        strike = _price(
            "variance", f"{sampling} {returns}", model, count, maturity, rate, dividend_yield, curve
        )
    terms = {"returns": returns, "dividend_adjusted": dividend_adjusted}
    return _with_cash(strike, "variance_strike", model, maturity, observations, curve, terms)


@with_default_settings
def volatility_swap(
    model: Model,
    *,
    maturity: ArrayLike,
    observations: int | None = 252,
    rate: ArrayLike = NO_RATE,
    dividend_yield: ArrayLike = NO_RATE,
    curve: Curve | None = None,
    payoff: str = "absolute-returns",
    dividend_adjusted: bool = False,
) -> Array:
    """The fair strike of a volatility swap. It works under jit, vmap and grad.

    Args:
        model: One parameter set of an affine model.
        maturity: In years. It broadcasts with the rate and the yield.
        observations: N, the count of equally spaced returns up to the maturity. None samples continuously.
        rate: Continuously compounded: 0.05 is 5%.
        dividend_yield: Continuously compounded.
        curve: In place of `rate` and `dividend_yield`.
        payoff: "absolute-returns" is He and Lin's 100·√(π/2NT) · Σ |simple return|, for a count of returns.
            "root-variance" is the market's 100·√(Σ log return² / T), which has a formula only when sampled
            continuously. `simulate_swaps` prices it for a count of returns.
        dividend_adjusted: Take each cash dividend off the price before it, as swaps on single stocks do, so that
            its drop is no return.

    Returns:
        The strike in vol points: 20 is a volatility of 20%. The effect of any cash dividends is simulated.

    Raises:
        InputError: For terms out of range, a model or a sampling that has no formula, or a strike that
            cannot be trusted. In traced code such a strike is NaN.

    Example:
        >>> import jaxvol
        >>> model = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7)
        >>> print(f"{jaxvol.volatility_swap(model, maturity=1, observations=None, payoff='root-variance'):.2f}")
        18.44
    """
    check_payoff(payoff)
    if payoff == "absolute-returns":
        count = checked_observations(observations)
    elif observations is None and has_laplace_transform(single_model(model).dynamics()):
        count = 1
    else:
        raise InputError(
            "A swap on the root of realised variance has a formula only with observations=None, and for "
            'square-root factors with fixed levels. Use jaxvol.simulate_swaps with payoff="root-variance".'
        )
    strike = _price("volatility", payoff, model, count, maturity, rate, dividend_yield, curve)
    terms = {"payoff": payoff, "dividend_adjusted": dividend_adjusted}
    return _with_cash(strike, "volatility_strike", model, maturity, observations, curve, terms)


def refusal(kind: str, model: Model, maturity: float, code: int) -> InputError:
    name = getattr(model, "name", type(model).__name__)
    return InputError(
        f"This {name} model has no {kind} strike at maturity {maturity:g}: {_REASONS[Refusal(code)]}."
    )


def _price(
    kind: str,
    formula: str,
    model: Model,
    observations: int,
    years: ArrayLike,
    rate: ArrayLike,
    dividend_yield: ArrayLike,
    curve: Curve | None,
) -> Array:
    model, (maturity, carry) = single_model(model), checked_terms(years, rate, dividend_yield, curve)
    if formula.startswith("continuous") and model.has_integrated_variance():
        model.refuse_inherited("integrated_variance")
        formula = formula.replace("continuous", "integrated")
    elif ExtendedDynamics.of(require_affine(model).dynamics()).core.regimes and maturity.dtype != np.float64:
        raise InputError("Swaps under regimes lose too many digits in float32. Set JAX_ENABLE_X64=1.")
    slots = 16 if observations <= 16 else 64 if observations <= 64 else 256 * math.ceil(observations / 256)
    values, codes = _strikes(
        (formula, slots), model, maturity, carry, curve and without_dividends(curve), np.int32(observations)
    )
    if not is_traced(values) and (codes := np.asarray(codes)).any():
        first = np.flatnonzero(codes)[0]
        raise refusal(kind, model, np.ravel(maturity)[first], codes.flat[first])
    return values


def _by_replication(
    model: Any, maturity: Array, observations: int | None, carry: Array, curve: Curve | None, returns: str
) -> Array:
    """A variance strike under a local vol, from the log contract, which is a strip of the model's own options.

    That contract pays Σ 2(eʳ − 1 − r) over the returns r, less their drift. It differs from the sum of their squares
    by about r³/3, which for discrete returns is simulated, and otherwise comes only from the events.
    """
    if not any_traced(model, maturity) and (maturity > model.last_time).any():
        raise refusal("variance", model, np.nanmax(maturity), Refusal.BEYOND_LEVERAGE)
    part, is_valid = unwrap(model)[2], (maturity > 0) & (maturity <= model.last_time)
    total = _log_contract(None, slices_of(model), maturity)
    if observations is None:
        if part is not None:
            events = Events(part.times, part.moves**2)
            total += _from_events(events, maturity, returns) - events.total(events.variances, maturity)
        return 1e4 * total / maturity * jnp.where(is_valid, 1.0, jnp.nan)
    from jaxvol.engines.montecarlo.samples import simulate_paths

    def beyond_the_strip(years: Array, carry: Array) -> Array:
        times = years * np.arange(1, observations + 1) / observations
        paths = int(np.clip(_SAMPLED_RETURNS // observations, 64, 2 * _PATHS))
        growth = carry * times if curve is None else log_carry(without_dividends(curve), times)
        return _excess(returns, simulate_paths(model, spot=1.0, times=times, paths=paths).spot, growth)

    xp = namespace(maturity, is_valid)
    terms = xp.where(is_valid, maturity, 1e-3).ravel(), (carry + 0 * maturity).ravel()
    gaps = jnp.stack([beyond_the_strip(*each) for each in zip(*terms, strict=True)])
    return 1e4 * (total + gaps.reshape(maturity.shape)) / maturity * jnp.where(is_valid, 1.0, jnp.nan)


@Program
def _log_contract(_: None, slices: Slices, maturity: Array) -> Array:
    return slices.log_contract(slices.at(maturity.reshape(-1, 1))).reshape(maturity.shape)


@Program
def _excess(returns: str, unit_paths: Array, growth: Array) -> Array:
    """The mean of the squared returns less the log contract, on paths of the price over its forward."""
    driftless = jnp.diff(jnp.log(unit_paths), prepend=0.0)
    drift = jnp.diff(growth, prepend=0.0)
    whole = driftless + drift if returns == "log" else jnp.expm1(driftless + drift)
    # The last term has a mean of 0, and cancels most of the noise that the drift brings.
    gains = jnp.expm1(driftless)
    return (whole**2 - 2 * (gains - driftless) - 2 * drift * gains).sum(-1).mean()


def _with_cash(
    strike: Array,
    field: str,
    model: Model,
    maturity: ArrayLike,
    observations: int | None,
    curve: Curve | None,
    terms: dict[str, Any],
) -> Array:
    """The `strike` plus the effect of cash dividends, which make returns depend on the price's level.

    The effect is the gap between two simulations on the same random numbers, so most of their error cancels.
    """
    if curve is None or curve.dividends is None:
        return strike
    from jaxvol.engines.montecarlo.monte_carlo import simulate_swaps

    def gap(_: Array, years: Array) -> Array:
        own: Any = dict(terms, maturity=years, observations=observations or _CONTINUOUS, paths=_PATHS)
        paying, plain = (simulate_swaps(model, curve=x, **own) for x in (curve, without_dividends(curve)))
        return getattr(paying, field) - getattr(plain, field)

    def effect(years: Array) -> Array:
        # A dividend in proportion to the price is a return too, so here it counts like one in cash.
        until = None if curve.cash_until is None else namespace(curve, years).maximum(curve.cash_until, years)
        return jnp.asarray(
            cash_effect(gap, model, changed_curve(curve, cash_until=until), 0.0, years), strike.dtype
        )

    maturities = years_array("maturity", maturity)
    years = maturities.ravel()
    effects = lax.map(effect, years) if is_traced(years) else jnp.stack([effect(each) for each in years])
    return strike + effects.reshape(maturities.shape)


@Program
def _strikes(
    static: tuple[str, int],
    model: Model,
    maturity: Array,
    carry: Array,
    curve: Curve | None,
    observations: Array,
) -> tuple[Array, Array]:
    strike, slots = _FORMULAS[static[0]], static[1]

    def one_swap(terms: tuple[Array, Array]) -> tuple[Array, Array]:
        is_valid = (terms[0] > 0) & jnp.isfinite(terms[0] + terms[1]) & model.is_valid()
        maturity, carry = (jnp.where(is_valid, term, 1.0) for term in terms)
        value, code = strike(_Swap(model, maturity, carry, curve, observations, slots))
        code = jnp.select(
            [~is_valid, code != 0, value < -1e-9, ~jnp.isfinite(value)],
            [Refusal.NONE.value, code, Refusal.NEGATIVE.value, Refusal.NOT_CONVERGED.value],
        )
        # Multiplying by NaN, where selecting it would not, makes the derivatives NaN too.
        return jnp.where(value < 0, 0.0, value) * jnp.where(is_valid & (code == 0), 1.0, jnp.nan), code

    results = lax.map(one_swap, (maturity.ravel(), jnp.broadcast_to(carry, maturity.shape).ravel()))
    return results[0].reshape(maturity.shape), results[1].reshape(maturity.shape)


def _simple_variance(swap: _Swap) -> tuple[Array, Array]:
    excess = jnp.expm1(swap.returns.log_cf(jnp.asarray(-2j), swap.ends).real)
    squares = jnp.expm1(swap.drifts) ** 2 + jnp.exp(2 * swap.drifts) * excess
    explodes = second_moment_explodes(swap.model.dynamics(), swap.period, swap.ends - swap.period)
    code = jnp.select([explodes, excess.min() < -1e-12], [Refusal.EXPLODES.value, Refusal.NEGATIVE.value])
    return 1e4 * swap.total(squares) / swap.maturity, code


def _log_variance(swap: _Swap) -> tuple[Array, Array]:
    """The first two cumulants, by Cauchy's integral on a circle well inside the nearest singularity."""
    whole = ExtendedDynamics.of(swap.model.dynamics())
    period, time = (
        whole.business_span(swap.ends - swap.period, swap.period).max(),
        whole.business_time(swap.maturity),
    )
    extremes = [(jnp.max(f.sigma), jnp.min(f.kappa)) for _, f in as_pieces(whole.core)]
    inverse_radius = sum(
        sigma * memory(kappa, period) * (1 + sigma * memory(kappa, time)) for sigma, kappa in extremes
    )
    # Of eight points, the four on the left are mirror images.
    u = lax.stop_gradient(0.1 / (1 + inverse_radius)) * jnp.exp(
        1j * math.pi * (jnp.arange(4)[:, None] - 1.5) / 4
    )
    exponent = swap.returns.log_cf(u, swap.ends)
    mean, variance = (exponent / u).imag.mean(0), -2 * (exponent / u**2).real.mean(0)
    code = jnp.where(variance.min() < -1e-10, Refusal.NEGATIVE.value, 0)
    return 1e4 * swap.total(variance + (mean + swap.drifts) ** 2) / swap.maturity, code


def _continuous(swap: _Swap, returns: str) -> tuple[Array, Array]:
    """The expected variance of the diffusion, the jumps and the events, from the model's dynamics."""
    whole = ExtendedDynamics.of(swap.model.dynamics())
    time = whole.business_time(swap.maturity)
    total, code = _integrated_variance(swap.model, whole.core, time)
    if jumps := whole.core.jumps:
        per_year = jumps.rate * _squared_jump(jumps.mean, jumps.vol**2, returns)
        total += time * regime_average(whole.core, per_year, time)
    return 1e4 * (total + _from_events(whole.events, swap.maturity, returns)) / swap.maturity, code


def _from_hook(swap: _Swap, returns: str) -> tuple[Array, Array]:
    """As `_continuous`, for a model that writes `integrated_variance`."""
    part = unwrap(swap.model)[2]
    events = part and Events(part.times, part.moves**2)
    total = swap.model.integrated_variance(swap.maturity) + _from_events(events, swap.maturity, returns)
    return 1e4 * total / swap.maturity, jnp.zeros((), int)


def _squared_jump(mean: Array, variance: Array, returns: str) -> Array:
    """The mean squared return of a normal jump in log price."""
    if returns == "log":
        return mean**2 + variance
    return jnp.expm1(2 * (mean + variance)) - 2 * jnp.expm1(mean + variance / 2)


def _from_events(events: Events | None, maturity: Array, returns: str) -> Array | float:
    if events is None:
        return 0.0
    return events.total(_squared_jump(-events.variances / 2, events.variances, returns), maturity)


def _integrated_variance(model: Model, core: Dynamics | Piecewise, time: Array) -> tuple[Array, Array]:
    """E ∫v dt over a business `time`, on Gauss nodes that crowd towards today."""
    if isinstance(core, Piecewise):  # with no noise in it, the variance is Black's
        calm = core._replace(factor=core.factor._replace(sigma=0.0))
        return -8 * calm.log_transform(jnp.asarray(-0.5j), time).real, jnp.zeros((), int)
    speed = sum(factor.kappa for factor in core.factors)
    speed += core.regimes.switch_rates.sum() if core.regimes else 0.0
    stretch = lax.stop_gradient(jnp.log1p(1 + speed * time)) / 2
    nodes, weights = np.polynomial.legendre.leggauss(48)
    growth, span = jnp.exp(stretch * (nodes + 1)), jnp.expm1(2 * stretch)
    variance = expected_variance(model, core, time * (growth - 1) / span)
    variance += regime_average(core, core.constant_variance, time)
    code = jnp.where(variance.min() < -1e-12, Refusal.NEGATIVE.value, 0)
    return time * (weights * stretch * growth / span) @ variance, code


def _absolute_returns(swap: _Swap) -> tuple[Array, Array]:
    """Each absolute return is a forward-starting straddle."""
    strike = jnp.exp(-swap.drifts)[:, None]

    def price_puts(rows: Contracts) -> tuple[Array, Array]:
        return lewis.invert(swap.returns, rows.maturity, rows.strike, jnp.zeros(rows.strike.shape, bool))[:2]

    rows = Contracts(None, strike, swap.ends[:, None], None, None, None)
    put, error = in_blocks(price_puts, rows, 2 * row_bytes(swap.model))
    straddles = swap.total((2 * put + 1 - strike) / strike)
    is_trusted = swap.total((2 * error - 1e-12) / strike) <= _RELATIVE_ERROR_LIMIT * straddles
    failure = Refusal.NOT_A_TRANSFORM if swap.model.can_rebound else Refusal.NOT_CONVERGED
    scale = 100 * jnp.sqrt(math.pi / (2 * swap.observations * swap.maturity))
    return scale * straddles, jnp.where(is_trusted, 0, failure.value)


def _root_variance(swap: _Swap) -> tuple[Array, Array]:
    return 100 * expected_root(swap.model.dynamics(), swap.maturity), jnp.zeros((), int)


#: Each gives a swap's strike and a `Refusal`.
_FORMULAS: dict[str, Callable[[_Swap], tuple[Array, Array]]] = {
    "discrete simple": _simple_variance,
    "discrete log": _log_variance,
    "continuous simple": functools.partial(_continuous, returns="simple"),
    "continuous log": functools.partial(_continuous, returns="log"),
    "integrated simple": functools.partial(_from_hook, returns="simple"),
    "integrated log": functools.partial(_from_hook, returns="log"),
    "absolute-returns": _absolute_returns,
    "root-variance": _root_variance,
}
