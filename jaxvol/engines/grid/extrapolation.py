"""Batches of American, Bermudan and barrier options by finite differences, with an estimate of the error.

Each option is solved on two grids, one twice as fine as the other, and extrapolated. The European option is solved
on the same nodes, and its known error is taken off in proportion to how alike the two options are. So an option
that is never exercised early, or whose barrier is out of reach, gets exactly the European price.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.engines.equations import Equations
from jaxvol.engines.grid.backward import Solution, solve_twice
from jaxvol.engines.grid.coefficients import Coefficients
from jaxvol.engines.grid.timeline import Timeline
from jaxvol.engines.job import Claim, Estimate
from jaxvol.inputs.arguments import namespace

SOLVES_AT_ONCE = 32  # side by side on a GPU, and held for a gradient
_NAN_ABOVE = 0.05, 2e-4  # an error above this share of the price, plus this of the spot, gives NaN
_NO_TIME_VALUE = 1e-7  # as a share of the strike


class Flags(NamedTuple):
    """What holds for all the options: whether exercise or the barrier applies at any time, whether it applies
    today, and whether a delta and a gamma are wanted."""

    is_continuous: Any
    counts_today: Any
    needs_delta: Any


def has_failed(result: Estimate, claim: Claim) -> Array:
    """Which valid options have no price, or one whose error is too large to be of use."""
    return ~(result.error <= _NAN_ABOVE[0] * result.price + _NAN_ABOVE[1] * size_of(claim)) & ~np.isnan(
        result.error
    )


def size_of(claim: Claim) -> Array:
    """The amount against which an error is small or large: the spot, or the cash if no option is paid."""
    if claim.payments is None:
        return claim.spot
    return namespace(claim).where(claim.is_out | claim.is_in, claim.spot, sum(claim.payments))


def solved_prices(
    static: tuple[tuple[int, int], bool, bool],
    core: Equations,
    times: list[Timeline],
    given: Claim,
    european: Array,
    flags: Flags,
    is_wanted: Array,
    is_valid: Array,
) -> Estimate:
    """The claims are arrays (option,). One that is not `is_wanted` is padding, and is not solved."""
    cells, is_shared, is_sequential = static
    model, cash = Coefficients.of(core.dynamics()), times[0].escrow[0]
    is_valid &= is_wanted & given.are_valid() & (given.spot > cash)
    # Harmless values keep an invalid option out of the others' grid and gradients.
    harmless = {
        name: getattr(given, name) for name in ("spot", "strike", "barrier", "far_barrier", "payments")
    }
    batch = given._replace(**jax.tree.map(lambda x: jnp.where(is_valid, x, 1 + cash), harmless))

    def solve(job: tuple[Claim, Array]) -> list[Solution]:
        claim, is_needed = job
        skipped = [Solution(*jnp.ones((2, 3, len(claim.spot))))] * 2
        return lax.cond(
            is_needed,
            lambda: solve_twice(
                model, times, cells, claim, flags.is_continuous, is_shared, flags.needs_delta
            ),
            lambda: skipped,
        )

    side_by_side = None if is_sequential else SOLVES_AT_ONCE
    if is_shared:  # one solve for all the calls, and one for all the puts
        types = jnp.array([True, False])
        is_member = is_valid & (batch.is_call == types[:, None])
        both = Claim(jnp.where(is_member, batch.spot / batch.strike, 1.0), jnp.ones(2), types)
        units = batch.strike ** jnp.array([[1], [0], [-1]])
        solved = lax.map(solve, (both, is_member.any(1)), batch_size=side_by_side)
        coarse, fine = jax.tree.map(lambda x: jnp.where(batch.is_call, x[0], x[1]) * units, solved)
    else:
        solved = lax.map(
            jax.checkpoint(solve) if len(is_valid) > SOLVES_AT_ONCE else solve,
            (batch._replace(spot=batch.spot[:, None]), is_valid),
            batch_size=side_by_side,
        )
        coarse, fine = jax.tree.map(lambda x: x[..., 0].T, solved)

    result = _combined(coarse, fine, batch, european, flags, times[0].discount)
    is_trusted = result.error <= _NAN_ABOVE[0] * result.price + _NAN_ABOVE[1] * size_of(batch)
    # Multiplying by NaN, where selecting it would not, makes the derivatives of a missing price NaN too.
    missing = jnp.where(is_valid & is_trusted | ~is_wanted, 1.0, jnp.nan)
    scale = jnp.where(is_valid, 1.0 if batch.barrier is None else _slowness(model), jnp.nan)
    errors = {name: scale * getattr(result, name) for name in ("error", "delta_error")}
    return jax.tree.map(lambda x: x * missing, result)._replace(**lax.stop_gradient(errors))


def _combined(
    coarse: Solution,
    fine: Solution,
    batch: Claim,
    european: Array,
    flags: Flags,
    discounts: Array,
) -> Estimate:
    """Extrapolate, correct by the European option, and apply what happens today."""
    option, twin = jax.tree.map(lambda rough, better: (4 * better - rough) / 3, coarse, fine)
    option_change, twin_change = jax.tree.map(lambda rough, better: (better - rough) / 3, coarse, fine)
    european = jnp.where(jnp.isnan(european), jnp.maximum(twin[0], 0.0), european)
    # How many European options the solution holds where no barrier is touched.
    held = 1.0 if batch.payments is None else 1.0 * batch.is_out - 1.0 * batch.is_in
    smaller, larger = jnp.minimum(held * option[0], twin[0]), jnp.maximum(held * option[0], twin[0])
    likeness = lax.stop_gradient(jnp.where(larger > 0, jnp.clip(smaller / larger, 0.0, 1.0), 1.0))
    value, delta, gamma = option[0] + held * likeness * (european - twin[0]), option[1], option[2]

    # A third of the change between the grids estimates the finer one's error. That may pass through 0 at one
    # spot, so its slope counts too, over a distance of about a quarter of a standard deviation.
    change = option_change - held * likeness * twin_change
    distance = jnp.minimum(jnp.sqrt(abs(twin[0]) / (abs(twin[2]) + 1e-30)), batch.spot) / 4
    error = jnp.hypot(change[0], distance * change[1]) + abs(held) * (1 - likeness) * abs(european - twin[0])
    delta_error = jnp.hypot(option_change[1], distance * option_change[2])
    error += 16 * jnp.finfo(value.dtype).eps * size_of(batch)

    if batch.barrier is None:
        kept = Estimate(jnp.where(value > european, value, european), error, delta, delta_error, gamma)
        return _with_exercise_today(kept, batch, european, flags, option_change[0])
    untouched = Estimate(value, error, delta, delta_error, gamma)
    return _with_touch(
        untouched,
        batch,
        Estimate(european, 0 * error, twin[1], abs(twin_change[1]), twin[2]),
        flags,
        discounts,
    )


def _slowness(model: Coefficients) -> Array | float:
    """By how much a barrier's error may exceed its estimate, which assumes convergence at second order.

    As the correlation nears ±1 the price and the variance move as one, so nothing smooths the jump in the payoff at
    the barrier, and the order falls below 1. Against finer grids and simulation, the estimate held up to 0.95, and
    was up to four times too low at 0.999.
    """
    return (
        1.0
        if model.factor is None
        else 1 + 4 * jnp.clip((abs(model.factor.rho) - 0.95) / 0.045, 0.0, 1.0) ** 2
    )


def _with_exercise_today(
    kept: Estimate, batch: Claim, european: Array, flags: Flags, change: Array
) -> Estimate:
    now = batch.sign * (batch.spot - batch.strike)
    is_exercised = flags.counts_today & (now > 0) & (kept.price < now + _NO_TIME_VALUE * batch.strike)
    is_exercised &= european < now
    doubt = jnp.where(abs(change) < _NO_TIME_VALUE * batch.strike, 0.0, 1.0)  # none if the grids agree
    exercised = Estimate(now, doubt * kept.error, batch.sign, doubt * kept.delta_error, jnp.zeros_like(now))
    return jax.tree.map(lambda x, y: jnp.where(is_exercised, x, y), exercised, kept)


def _with_touch(
    solved: Estimate, batch: Claim, european: Estimate, flags: Flags, discounts: Array
) -> Estimate:
    """The whole contract, from the solver's part of it.

    What is paid at expiry after a touch is worth its sure value, less its value where there is no touch. Without
    `payments` the solver values a knock-out. With them, it has already taken off that second part.
    """
    at_hit, at_expiry, if_never = batch.payments or (0.0,) * 3
    sign = jnp.where(batch.is_in, -1.0, 1.0) if batch.payments is None else 1.0
    is_hit = flags.counts_today & jnp.stack([side * (batch.spot - x) >= 0 for x, side in batch.barriers]).any(
        0
    )

    def whole(name: str, if_hit: Array | float = 0.0, sign: Array | float = sign) -> Array:
        part = jnp.where(is_hit, if_hit, sign * getattr(solved, name))
        return part + jnp.where(batch.is_in, getattr(european, name), 0.0)

    value = whole("price", at_hit) + at_expiry * discounts[-1]
    most = jnp.where(batch.is_out | batch.is_in, european.price, 0.0)
    most += at_hit * discounts.max() + (at_expiry + if_never) * discounts[-1]
    value = jnp.where(value < 0, 0.0, jnp.where(value > most, most, value))
    return Estimate(
        value, whole("error", sign=1.0), whole("delta"), whole("delta_error", sign=1.0), whole("gamma")
    )
