"""One time step of any model's dynamics, for a batch of paths.

Arrays have the shape (side, path). With two sides, the paths are antithetic pairs: their normal draws have
opposite signs, and they share their regimes and jump times.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.engines.montecarlo.leverage import over_step, scaled_step
from jaxvol.engines.montecarlo.regime_paths import RegimePaths, advance_paths, start_paths
from jaxvol.engines.montecarlo.variance_paths import Step, normals_needed, over_regimes, step_factor
from jaxvol.models.dynamics import AnyDynamics, ExtendedDynamics, Jumps, Regimes, as_pieces, is_by_regime
from jaxvol.models.transforms.piecewise import averaged
from jaxvol.numerics.kernels.elementary import fusion_barrier

_SHORTEST_STEP = 1e-15  # in years of business time; the schemes divide by it, and a clock may stand still


class State(NamedTuple):
    """Everything on which the paths' next step depends."""

    #: For each factor, its variance and how far its long-run level has moved since today.
    factors: tuple[tuple[Array, Array], ...]
    regimes: RegimePaths | None
    #: The wait for the next Poisson jump. Jumps that depend on the regime have a wait for each, (regime, path).
    jumps: RegimePaths | None
    #: 1 on paths where a variance has been negative, and otherwise 0.
    is_negative: Array
    #: ln(price / forward), kept only if the volatility depends on it.
    log_moneyness: Array | None = None


class Move(NamedTuple):
    """The return of the price over its forward in one step. The moves of several steps add up.

    Given the paths of the variances, the regimes and the jump times, the return is lognormal.
    """

    #: The log of that lognormal's mean, and the variance of its log.
    log_growth: Array
    conditional_variance: Array
    #: A draw of the log return.
    log_return: Array
    #: The part of `log_return` that came from jumps and events, and the number of Poisson jumps.
    jump: Array
    jump_count: Array
    #: ∫v dt, the variance of the diffusion.
    integrated_variance: Array
    #: `integrated_variance` times its slope against the log price, which their correlation causes.
    leverage: Array
    #: For control variates, with mean exactly 0: the change in the expected ∫v dt up to a horizon.
    variance_innovation: Array
    #: Likewise: the log return without its drift, whose square has the mean `noise_variance`.
    noise: Array
    noise_variance: Array

    @classmethod
    def none(cls, state: State) -> "Move":
        return cls(*(jnp.zeros_like(state.is_negative),) * len(cls._fields))

    def then(self, other: "Move") -> "Move":
        return jax.tree.map(jnp.add, self, other)


def start(dynamics: AnyDynamics, key: Array, shape: tuple[int, int]) -> State:
    """Today's state."""
    whole = ExtendedDynamics.of(dynamics)
    core, (regime_key, jump_key), zero = whole.core, jax.random.split(key), jnp.zeros(shape)
    waits = (2, shape[1]) if is_by_regime(core, core.jumps) else shape[1:]
    return State(
        tuple((zero + factor.v0, zero) for _, factor in as_pieces(core)),
        start_paths(regime_key, core.regimes, shape[1]) if core.regimes else None,
        start_paths(jump_key, _poisson_process(core.jumps), *waits) if core.jumps else None,
        zero,
        None if whole.leverage is None else zero,
    )


def step(
    dynamics: AnyDynamics,
    state: State,
    key: Array,
    time: Array,
    span: Array,
    horizon: Array,
    is_drawn: bool = True,
) -> tuple[State, Move]:
    """Advance by `span` calendar years from `time`.

    `horizon` is the calendar time left to the contract, for `variance_innovation`. Without `is_drawn` only
    the return's distribution is computed, which saves drawing the price's own noise.
    """
    whole = ExtendedDynamics.of(dynamics)
    dt = span if whole.clock is None else jnp.maximum(whole.business_span(time, span), _SHORTEST_STEP)
    horizon = whole.business_span(time + span / 2, horizon)
    core = averaged(whole.core, whole.business_time(time), dt)
    _, regimes, jumps, is_negative, log_moneyness = state
    normal_key, in_regime_1 = key, None
    if core.regimes or core.jumps:
        normal_key, regime_key, jump_key = jax.random.split(key, 3)
    if core.regimes and regimes:
        regimes, years_in_1, _ = advance_paths(regime_key, core.regimes, regimes, dt)
        in_regime_1 = jnp.clip(years_in_1 / dt, 0.0, 1.0)
    # With leverage the volatility depends on the price, so the return is not lognormal and must be drawn.
    is_drawn = is_drawn or whole.leverage is not None
    for_price = 1 + (core.jumps is not None) + (whole.events is not None)
    count = sum(map(normals_needed, core.factors)) + is_drawn * for_price
    draws = iter(normals(normal_key, count, is_negative.shape))

    none = Move.none(state)
    constant = over_regimes(core.constant_variance, in_regime_1) * dt + jnp.zeros_like(is_negative)
    move, factors = none._replace(conditional_variance=constant, integrated_variance=constant), []
    for factor, (v, shift) in zip(core.factors, state.factors, strict=True):
        own_draws = [next(draws) for _ in range(normals_needed(factor))]
        moved = step_factor(factor, v, shift, in_regime_1, dt, own_draws)
        factors.append((moved.variance, moved.shift))
        is_negative = jnp.where(moved.variance < -100 * jnp.finfo(dt.dtype).eps, 1.0, is_negative)
        move = move.then(_factor_move(none, moved, dt, _reverting_time(factor.kappa, horizon)))
    if is_drawn:
        own = fusion_barrier(jnp.sqrt(move.conditional_variance) * next(draws))
        move = move._replace(
            log_return=move.log_growth - move.conditional_variance / 2 + own,
            noise=move.noise + own,
            noise_variance=move.noise_variance + move.conditional_variance,
        )
    if whole.leverage is not None and log_moneyness is not None:
        expected = expected_variance(whole._replace(leverage=None), state, span, time)
        move = _scaled(move, over_step(whole.leverage, time, time + span), log_moneyness, expected)
    if core.jumps and jumps:
        if whole.jump_clock is not None:
            dt = whole._replace(clock=whole.jump_clock).business_span(time, span)
        if in_regime_1 is not None and is_by_regime(core, core.jumps):
            # Each regime has a Poisson process of its own, which runs only while the path is in that regime.
            dt = dt * jnp.stack([in_regime_1, 1 - in_regime_1])
        jumps, _, arrivals = advance_paths(jump_key, _poisson_process(core.jumps), jumps, dt)
        move = move.then(_jump_move(none, core.jumps, dt, arrivals, next(draws, 0.0)))
    if whole.events is not None:
        variance = whole.event_variance(time + span) - whole.event_variance(time)
        move = move.then(_event_move(none, variance, next(draws, 0.0)))
    if log_moneyness is not None:
        log_moneyness += move.log_return
    return State(tuple(factors), regimes, jumps, is_negative, log_moneyness), move


def normals(key: Array, count: int, shape: tuple[int, ...]) -> Array:
    """Standard normal draws (count, side, path), with opposite signs on two sides."""
    signs = jnp.array([[1.0], [-1.0]][: shape[0]], float)[None]
    # Single precision is ample for the draws, and costs a fraction of double.
    return jax.random.normal(key, (count, 1, shape[1]), jnp.float32).astype(signs.dtype) * signs


def variance(dynamics: AnyDynamics, state: State, time: Array) -> Array:
    """The instantaneous variance of the price's diffusion, per calendar year."""
    whole = ExtendedDynamics.of(dynamics)
    constant = _now(whole.core.constant_variance, state) + jnp.zeros_like(state.is_negative)
    total = sum((jnp.maximum(v, 0.0) for v, _ in state.factors), constant)
    if whole.leverage is not None and state.log_moneyness is not None:
        total *= whole.leverage.mean_square(time, time, state.log_moneyness)
    return total if whole.clock is None else total * whole.clock.speed(time)


def expected_variance(
    dynamics: AnyDynamics, state: State, horizon: Array, time: Array | float = 0.0
) -> Array:
    """Roughly the variance of the log return over `horizon` years from `time`, for hedges and regressions.

    Long-run levels, regimes and any leverage are taken to stay as they are.
    """
    whole, time = ExtendedDynamics.of(dynamics), jnp.asarray(time)
    span = jnp.maximum(whole.business_span(time, horizon), 0.0)
    core = averaged(whole.core, whole.business_time(time), span)
    from_jumps = core.jumps.rate * (core.jumps.mean**2 + core.jumps.vol**2) if core.jumps else 0.0
    total = _now(core.constant_variance + from_jumps, state) * span + jnp.full_like(state.is_negative, 1e-12)
    for factor, (v, shift) in zip(core.factors, state.factors, strict=True):
        level = _now(factor.theta, state) + shift
        total += jnp.maximum(level * span + (v - level) * _reverting_time(factor.kappa, span), 0.0)
    if whole.leverage is not None and state.log_moneyness is not None:
        total = total * over_step(whole.leverage, time, time + horizon)(state.log_moneyness) ** 2 + 1e-12
    if whole.events is not None:
        total += whole.event_variance(time + horizon) - whole.event_variance(time)
    return total


def _now(value: Any, state: State) -> Any:
    """On each path, a value that may differ by regime."""
    return (
        jnp.where(state.regimes.is_first, value[0], value[1]) if state.regimes and jnp.ndim(value) else value
    )


def _factor_move(none: Move, moved: Step, dt: Array, reverting_time: Array) -> Move:
    return none._replace(
        log_growth=moved.log_growth,
        conditional_variance=moved.conditional_variance,
        integrated_variance=moved.integrated_variance,
        leverage=moved.covariation * dt,
        variance_innovation=moved.innovation * reverting_time,
        noise=moved.diffusion,
        noise_variance=moved.diffusion_variance,
    )


def _scaled(move: Move, leverage: Callable[[Array], Array], log_moneyness: Array, expected: Array) -> Move:
    """The diffusion's drawn move, with the price's volatility multiplied by the leverage.

    `expected` is the mean of its integrated variance.
    """
    log_return, factor, slope = scaled_step(
        leverage, log_moneyness, move.noise, move.integrated_variance, expected
    )
    square = factor**2
    variance = square * move.integrated_variance
    return move._replace(
        log_growth=log_return,
        conditional_variance=jnp.zeros_like(variance),
        log_return=log_return,
        integrated_variance=variance,
        leverage=square * factor * move.leverage + 2 * slope * variance**2,
        variance_innovation=square * move.variance_innovation,
        noise=factor * move.noise,
        noise_variance=square * move.noise_variance,
    )


def _jump_move(none: Move, jumps: Jumps, dt: Array, arrivals: Array, draw: Array | float) -> Move:
    """`dt` and `arrivals` are (regime, path) for jumps that depend on the regime."""
    rate, mean, vol = map(_as_column, jumps)

    def total(values: Array) -> Array:
        return values.sum(0) if arrivals.ndim == 2 else values

    compensation = total(-rate * dt * jnp.expm1(mean + vol**2 / 2))
    drift, variance = total(arrivals * mean), total(arrivals * vol**2)
    jump = drift + jnp.sqrt(variance) * draw
    return none._replace(
        log_growth=drift + variance / 2 + compensation,
        conditional_variance=variance,
        log_return=jump + compensation,
        jump=jump,
        jump_count=total(arrivals),
        noise=jump - total(rate * dt * mean),
        noise_variance=total(rate * dt * (mean**2 + vol**2)),
    )


def _event_move(none: Move, variance: Array, draw: Array | float) -> Move:
    noise = jnp.sqrt(variance) * draw
    jump = noise - variance / 2
    return none._replace(
        conditional_variance=variance, log_return=jump, jump=jump, noise=noise, noise_variance=variance
    )


def _reverting_time(kappa: Array, time: Array) -> Array:
    """(1 − exp(−κt))/κ: what a unit rise in today's variance adds to the expected ∫v dt over `time`."""
    return -jnp.expm1(-(kappa + 1e-12) * time) / (kappa + 1e-12)


def _poisson_process(jumps: Jumps) -> Regimes:
    """The switches of a Markov chain whose two rates are equal are a Poisson process."""
    return Regimes((_as_column(jumps.rate),) * 2, 1.0)


def _as_column(value: Any) -> Any:
    """One value per regime, shaped to broadcast against (regime, path)."""
    return value[:, None] if jnp.ndim(value) else value
