"""The two ways in which a fit prices a block of quotes, each with its derivatives.

The search uses the model's coarse transform on a fixed grid of frequencies. The last stage uses the exact transform,
on the adaptive panels of `jaxvol.price`.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.calibration.objective.layout import at_the_money_vols
from jaxvol.calibration.objective.losses import Quotes, market_values
from jaxvol.calibration.objective.penalties import ending_at_a_hump, over_budget
from jaxvol.calibration.objective.problem import Data, Exponent, Point, Priced, along
from jaxvol.calibration.objective.summary import Summary
from jaxvol.engines.fourier import lewis
from jaxvol.engines.fourier.adaptive_panels import Panel
from jaxvol.engines.fourier.fixed_grid import Rule, Samples, build_rule, sample, sampling_error
from jaxvol.engines.fourier.truncation import before_rebound, total_rise
from jaxvol.engines.status import error_limit
from jaxvol.models.base import Model
from jaxvol.numerics.kernels import filon
from jaxvol.numerics.kernels.elementary import fusion_barrier, log, sincos
from jaxvol.runtime.jobs import prefers_wide_batches

SEARCH_ROWS, MOST_ROWS = 12, 48
_LOG_REFUSED_TAIL = math.log(1e-5)  # beyond which the pricer gives no price
_LOST_ERROR = 0.15  # the error that the search gives a row with no price, as a share of its vols
_TOLERANCE = 2e-11  # tighter than `price`, so that the implied vols of far wings mean something


def summary_data(summary: Summary, is_iv: bool, nodes: int) -> Data:
    """The summary's quotes, with a rule of so many frequencies for each row."""
    maturity, strike, vol, weight, spot, discount = summary.smiles
    rows = len(strike)
    group = np.repeat(np.arange(rows), strike.shape[1])
    at_the_money = at_the_money_vols(maturity.ravel(), strike.ravel(), vol.ravel(), group, weight.ravel() > 0)
    quotes = Quotes(
        maturity[:, :1], strike, spot, discount, *market_values(strike, maturity[:, :1], vol), weight
    )
    rule = build_rule(maturity[:, 0], at_the_money**2 * maturity[:, 0], strike, nodes)
    capacity = SEARCH_ROWS if prefers_wide_batches() and rows <= SEARCH_ROWS else MOST_ROWS
    return Data.of(quotes, rule, is_iv, summary.constant, capacity)


def price_on_grid(point: Point, quotes: Quotes, rule: Rule, transform: str = "coarse_log_lewis") -> Priced:
    """A block's time values and their slopes, from the model's method `transform`."""
    no_error = jnp.zeros_like(quotes.strike)
    if not point.model.has_transform:
        time_value, slopes = point.with_slopes(quotes.by_formula)
        return Priced(time_value, slopes, no_error[:, :1], slopes[..., :1], no_error)

    limits_humps = point.model.can_rebound and point.model._limits_humps

    def sampled(exponent: Exponent) -> Samples:
        real = ending_at_a_hump(exponent[0]) if limits_humps else exponent[0]
        return sample(rule.grid, (real, exponent[1]), point.model.can_rebound)

    exponent = point.exponent_with_slopes(transform, rule.grid.frequency, quotes.maturity)
    value, tangents = along(sampled, *exponent)
    time_value = rule.black + rule.integrate(value.real[:, None], value.imaginary[:, None])[:, 0]
    real, imaginary = tangents.real.swapaxes(0, 1), tangents.imaginary.swapaxes(0, 1)
    by_direction = rule.integrate(real, imaginary).swapaxes(0, 1)
    error = sampling_error(rule.grid, value)[:, None] * jnp.sqrt(quotes.strike)
    excess = along(lambda samples: over_budget(samples.log_left, samples.rise), value, tangents)
    if limits_humps:
        # A row that is cut off too soon has wild prices, which would trap a descent. Count it as plainly wrong
        # instead, so that only the penalties steer.
        is_cut = ~before_rebound(ending_at_a_hump(exponent[0][0]), -1)[:, -1]
        is_lost = (is_cut & (value.log_left > _LOG_REFUSED_TAIL))[:, None]
        time_value = jnp.where(
            is_lost, quotes.time_value + _LOST_ERROR * quotes.vol * quotes.vega, time_value
        )
        by_direction = jnp.where(is_lost, 0.0, by_direction)
    return Priced(time_value, by_direction, *excess, error)


def price_exactly(slopes_from: str, point: Point, quotes: Quotes, _: object) -> Priced:
    """A block's time values, which are NaN where their error is too large, and their slopes.

    The slopes come from the model's method `slopes_from`. The values always come from its exact `log_lewis`.
    """
    model, maturity = point.model, quotes.maturity[:, 0]
    if not model.has_transform:
        time_value, slopes = point.with_slopes(quotes.by_formula)
        return Priced(
            time_value, slopes, time_value[:, :1], slopes[..., :1], jnp.full_like(time_value, jnp.inf)
        )
    log_moneyness, (rows, columns) = -log(quotes.strike), quotes.strike.shape

    def panel(_: Model, __: Array, variance: Array, centre: Array, half: Array) -> Panel:
        places = [-1.0, *filon.NODES, 1.0] if model.can_rebound else filon.NODES
        offset = half * jnp.asarray(places, half.dtype)[:, None]
        exponent, slopes = point.exponent_with_slopes(slopes_from, centre + offset, maturity)
        if slopes_from != "log_lewis":
            exponent = point.exponent("log_lewis", centre + offset, maturity)
        if not model.can_rebound:
            return _panel(exponent, slopes, log_moneyness, variance, centre, half, offset)

        def two_columns(real: Array) -> Array:
            """Summed over the panels, these are the log of the tail that is cut off, and the modulus's total rise."""
            low, high = (real[end] - jnp.log(math.pi * (centre + offset[end])) for end in (0, -1))
            return jnp.stack([high - jnp.where(centre > half, low, 0.0), total_rise(real, 0)], -1)

        more, by_direction = along(two_columns, exponent[0], slopes[0])
        exponent, slopes, offset = jax.tree.map(lambda x: x[..., 1:-1, :], (exponent, slopes, offset))
        piece = _panel(exponent, slopes, log_moneyness, variance, centre, half, offset)
        more = jnp.concatenate([more[None], by_direction])
        return piece._replace(integral=jnp.concatenate([piece.integral, more], 2))

    # A diverging formula is cut off at a frequency that depends on this variance, so use the one that `price` does.
    variance = None if model.can_rebound else lax.stop_gradient(quotes.vol.min(1) ** 2 * maturity)
    shape, time = (1 + point.directions, rows, columns + 2 * model.can_rebound), point.business_time(maturity)
    totals, variance, error = lewis.integrate(model, time, panel, shape, _TOLERANCE, variance)
    integrated = (x[0, :, :columns] for x in (totals, variance, error))
    time_value, error, _ = lewis.results(model, quotes.strike, quotes.strike >= 1, *integrated)
    time_value = jnp.where(error <= 0.95 * error_limit(error.dtype), time_value, jnp.nan)
    slopes = -jnp.sqrt(quotes.strike) / math.pi * totals[1:, :, :columns]
    excess = along(lambda totals: over_budget(totals[:, -2], totals[:, -1]), totals[0], totals[1:])
    return Priced(time_value, slopes, *excess, error)


def _panel(
    exponent: Exponent, slopes: Exponent, x: Array, variance: Array, centre: Array, half: Array, offset: Array
) -> Panel:
    """One panel's integral, followed by its derivatives.

    Black's variance is not differentiated, since any variance serves as a control variate.
    """

    def terms_of(exponent: Exponent) -> lewis.Terms:
        return lewis.Terms.of(*exponent, variance, centre, offset, half)

    terms = terms_of(exponent)
    value, by_direction = along(lambda exponent: jnp.stack(terms_of(exponent).integrand()), exponent, slopes)
    integrands, to_legendre = (
        jnp.concatenate([value[None], by_direction]),
        filon.TO_LEGENDRE.astype(half.dtype),
    )
    coefficients = jnp.einsum("spjr,nj->sprn", integrands, to_legendre, precision="highest").transpose(
        2, 1, 0, 3
    )
    # The moments of odd orders are imaginary, so their coefficients turn by a right angle.
    is_even = np.arange(filon.ORDER) % 2 == 0
    turned = jnp.where(is_even, coefficients, coefficients[:, ::-1] * np.array([-1, 1])[:, None, None])
    moments = filon.moments(half[:, None] * (x + terms.slope[:, None]))
    sums = jnp.matmul(turned.reshape(len(x), -1, filon.ORDER), moments, precision="highest")
    real, imaginary = sums.reshape(len(x), 2, -1, x.shape[1]).transpose(1, 2, 0, 3)
    sin, cos = (fusion_barrier(half[:, None] * part) for part in sincos(centre[:, None] * x))
    return Panel(
        real * cos - imaginary * sin, half * abs(coefficients[:, :, 0, -2:]).sum((1, 2)), terms.last_modulus
    )
