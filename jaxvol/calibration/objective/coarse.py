"""The search's prices: a summary's few quotes, from the coarse transform on a fixed grid of frequencies."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.calibration.objective.derivatives import Exponent, Point, along
from jaxvol.calibration.objective.layout import at_the_money_vols
from jaxvol.calibration.objective.losses import Quotes, market_values
from jaxvol.calibration.objective.penalties import model_penalties, over_budget
from jaxvol.calibration.objective.problem import Data, Priced, Problem, Static
from jaxvol.calibration.objective.summary import Summary
from jaxvol.engines.fourier.fixed_grid import Rule, Samples, build_rule, sample, sampling_error
from jaxvol.models.base import Model
from jaxvol.runtime.jobs import prefers_wide_batches

SEARCH_ROWS, MOST_ROWS = 12, 48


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

    def sampled(exponent: Exponent) -> Samples:
        return sample(rule.grid, exponent, point.model.can_rebound)

    exponent = point.exponent_with_slopes(transform, rule.grid.frequency, quotes.maturity)
    value, tangents = along(sampled, *exponent)
    time_value = rule.black + rule.integrate(value.real[:, None], value.imaginary[:, None])[:, 0]
    real, imaginary = tangents.real.swapaxes(0, 1), tangents.imaginary.swapaxes(0, 1)
    by_direction = rule.integrate(real, imaginary).swapaxes(0, 1)
    error = sampling_error(rule.grid, value)[:, None] * jnp.sqrt(quotes.strike)
    excess = along(lambda samples: over_budget(samples.log_left, samples.rise), value, tangents)
    return Priced(time_value, by_direction, *excess, error)


def swarm_losses(static: Static, problem: Problem, points: Array) -> Array:
    """A population's losses, for a model without parts.

    The loss "iv" uses price errors over vega here, which compile sooner than implied vols. They overstate an
    overpriced wing, so past a quarter of the vol they count linearly.
    """
    models = jax.vmap(lambda point: static.family.model(problem.box.decode(point)))(points)
    knee, weights = jnp.where(problem.data.is_iv, 0.25, 1e30), problem.weights

    def add_block(_: Array, quotes: Quotes, rule: Rule, total: Array) -> Array:
        def sampled(model: Model) -> Samples:
            exponent = model.coarse_log_lewis(rule.grid.frequency, quotes.maturity)
            return sample(rule.grid, exponent, model.can_rebound)

        if static.family.example().has_transform:
            samples = jax.vmap(sampled, out_axes=1)(models)
            time_value = rule.black[:, None] + rule.integrate(samples.real, samples.imaginary)
            if static.family.example().can_rebound:
                excess = jnp.maximum(over_budget(samples.log_left, samples.rise * models._limits_humps), 0.0)
                total += weights.tail * (excess**2).sum((0, 2))
        else:
            time_value = jax.vmap(quotes.by_formula, out_axes=1)(models)
        error = abs(time_value - quotes.time_value[:, None]) / quotes.vega[:, None]
        squares = quotes.weight[:, None] ** 2 * error * jnp.minimum(error, knee * abs(quotes.vol[:, None]))
        return total + squares.sum((0, 2))

    own = jax.vmap(lambda model: model_penalties(model, static.has_feller, weights.stiffness))(models)
    return problem.data.fold(add_block, problem.data.constant + (own * own).sum(1))
