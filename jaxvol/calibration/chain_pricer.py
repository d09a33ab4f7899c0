"""A whole chain, for one model or a population, in one call."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvol.calibration.layout import Layout, lay_out
from jaxvol.market.chain import Chain
from jaxvol.models.base import Model
from jaxvol.pricing.black import black_price
from jaxvol.pricing.contracts import real_array, single_model
from jaxvol.pricing.european import price
from jaxvol.pricing.fourier.fixed_grid import Grid, Samples, build_grid, build_weights, sample, sampling_error
from jaxvol.pricing.status import error_limit
from jaxvol.runtime.devices import map_over_devices


class _Expiry(NamedTuple):
    """One expiry's quotes, in money. `reach` turns an at-the-money error into each strike's."""

    weights: Any
    black: Any
    floor: Any
    ceiling: Any
    reach: Any


class _Rule(NamedTuple):
    grid: Grid
    expiries: list[_Expiry]
    position: Any  # of each quote among those sorted by maturity, or None if they are sorted


class ChainPricer:
    """Prices every row of `chain.quotes`, doing all that does not depend on the model once.

    Its frequencies suit models whose vols are near the chain's, where the error is below 1e-7 of
    the forward. An expiry whose estimated error passes 1e-5 is NaN; `price` adapts to any model.
    """

    def __init__(self, chain: Chain) -> None:
        self._layout = lay_out(chain)
        self.chain = chain
        self._rules: dict[tuple[int, bool], _Rule] = {}

    def __call__(self, model: Model) -> Array:
        """One price per quote. A model whose leaves have leading axes gives prices with those axes."""
        if isinstance(model, Model) and (shape := model.population_shape()):
            return self._population(model, shape)
        model = single_model(model)
        if not model.has_transform:
            return self._by_formula(model)
        return _price_chain(self._rule(model), model)

    def _population(self, models: Model, shape: tuple[int, ...]) -> Array:
        leaves = []
        for name, parameter in models.parameters().items():
            leaf = jnp.broadcast_to(real_array(name, getattr(models, name)), shape + parameter.shape)
            leaves.append(leaf.reshape(-1, *parameter.shape))
        flat = jax.tree.unflatten(jax.tree.structure(models), leaves)
        if not models.has_transform:
            return jax.vmap(self)(flat).reshape(*shape, -1)
        return map_over_devices(_price_population, self._rule(models), flat).reshape(*shape, -1)

    def _rule(self, model: Model) -> _Rule:
        key = (model.grid_nodes, bool(jax.enable_x64.value))
        if key not in self._rules:
            with jax.ensure_compile_time_eval():  # the first call may be a traced one
                self._rules[key] = jax.device_put(_build_rule(self._layout, model.grid_nodes))
        return self._rules[key]

    def _by_formula(self, model: Model) -> Array:
        return price(model, **chain_contracts(self.chain))


def chain_contracts(chain: Chain) -> dict[str, Any]:
    """The arguments of `price` for a chain's quotes."""
    spot, strike, maturity, forward, discount = (
        chain.quotes[name].to_numpy(float) for name in ("spot", "strike", "maturity", "forward", "discount")
    )
    rate = -np.log(discount) / maturity
    return {
        "spot": spot,
        "strike": strike,
        "maturity": maturity,
        "rate": rate,
        "dividend_yield": rate - np.log(forward / spot) / maturity,
        "is_call": (chain.quotes["type"] == "call").to_numpy(),
    }


def _build_rule(layout: Layout, nodes: int) -> _Rule:
    grid = build_grid(layout.maturities, layout.variances, nodes)
    order = np.argsort(layout.group, kind="stable")
    sizes, expiries = np.bincount(layout.group), []
    weights = build_weights(grid, layout.variances, layout.strike[order], sizes)
    for row, quotes in enumerate(np.split(order, np.cumsum(sizes)[:-1])):
        strike, is_call, scale = layout.strike[quotes], layout.is_call[quotes], layout.scale[quotes]
        expiries.append(
            _Expiry(
                weights=scale * weights[row],
                black=scale * black_price(1.0, strike, layout.variances[row], 1.0, is_call),
                floor=scale * layout.intrinsic[quotes],
                ceiling=scale * np.where(is_call, 1.0, strike),
                reach=scale * np.sqrt(strike),
            )
        )
    is_sorted = (np.diff(layout.group) >= 0).all()
    return _Rule(grid, expiries, None if is_sorted else np.argsort(order))


@jax.jit
def _price_chain(rule: _Rule, model: Model) -> Array:
    grid = rule.grid
    samples = sample(grid, model.log_lewis(grid.frequency, grid.maturity), model.can_rebound)
    error = sampling_error(grid, samples) + model.transform_error(grid.maturity[:, 0])
    limit = error_limit(error.dtype)
    is_trusted = (error <= limit) & model.is_valid()
    noise = jnp.where(is_trusted, error + max(1e-8, 16 * float(jnp.finfo(error.dtype).eps)), jnp.nan)
    pieces = []
    for row, expiry in enumerate(rule.expiries):
        value = expiry.black + Samples(*(part[row] for part in samples)).times(expiry.weights)
        clipped = jnp.clip(value, expiry.floor, expiry.ceiling)
        pieces.append(clipped * jnp.where(abs(clipped - value) <= noise[row] * expiry.reach, 1.0, jnp.nan))
    prices = jnp.concatenate(pieces)
    return prices if rule.position is None else prices[rule.position]


def _price_population(rule: _Rule, models: Model) -> Array:
    return jax.vmap(_price_chain, (None, 0))(rule, models)
