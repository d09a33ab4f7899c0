"""A whole chain, for one model or a population, in one call."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvol.calibration.objective.layout import Layout, lay_out
from jaxvol.engines.european.by_maturity import row_bytes
from jaxvol.engines.european.missing import standing_in, with_zero_slopes
from jaxvol.engines.european.populations import flattened
from jaxvol.engines.european.prices import price
from jaxvol.engines.fourier.fixed_grid import Grid, Rule, build_rule, sample, sampling_error
from jaxvol.engines.status import error_limit
from jaxvol.inputs.arguments import any_traced
from jaxvol.inputs.vanillas import single_model
from jaxvol.market.chain import Chain
from jaxvol.models.base import Model
from jaxvol.runtime.blocks import map_by_blocks
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.devices import active_devices, is_cpu, sharded
from jaxvol.runtime.process import with_default_settings

_CPU_BLOCK = 256  # parameter sets at a time: enough to share among the cores, and few enough for the cache
_BLOCK_BYTES = 2**31


class _Quotes(NamedTuple):
    """Quotes sorted by maturity, on a forward of 1. Expiries differ in size, so each has a rule of one row."""

    grid: Grid  # of all the rules, so that the transform is one batch
    rules: list[Rule]
    strike: np.ndarray
    intrinsic: np.ndarray
    scale: np.ndarray
    position: np.ndarray | None  # of each of the chain's rows among these, or None if it is sorted


class ChainPricer:
    """Prices every quote of a chain under one model or thousands, having done once all that they share.

    A call is one transform for each expiry, on frequencies that suit the chain's own vols, and a matrix
    product. Around a fit the error is below 1e-7 of the forward. An expiry whose estimated error passes 1e-5
    is NaN, and `jaxvol.price` adapts to any model.

    Args:
        chain: From `read_chain`. Each quote is priced on its own forward and discount factor.

    Attributes:
        chain: That chain.

    Raises:
        InputError: If `chain` is not a `Chain`.

    Example:
        >>> import jaxvol
        >>> pricer = jaxvol.ChainPricer(jaxvol.read_chain("data/sample_chain.csv"))
        >>> models = jaxvol.Heston(v0=[0.02, 0.04], kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7)
        >>> prices = pricer(models)
        >>> print(prices.shape, f"{prices[0, -1]:.2f} {prices[1, -1]:.2f}")
        (2, 269) 15.25 27.27
    """

    @with_default_settings
    def __init__(self, chain: Chain) -> None:
        self._layout = lay_out(chain)
        self.chain = chain
        self._quotes: dict[tuple[int, bool], _Quotes] = {}

    @with_default_settings
    def __call__(self, model: Model, *, missing: ArrayLike | None = None) -> Array:
        """The chain's prices. This works under jit, vmap and grad.

        Args:
            model: One parameter set, or a population: a model whose parameters have leading axes, which
                broadcast. A population is shared among the cores or the devices.
            missing: Stands for each price that would be NaN, and has a derivative of 0, so that a gradient
                survives it. A number, or an array that broadcasts to the result, such as the market's prices.

        Returns:
            Discounted prices in the chain's currency: the population's axes, then one for the rows of
            `chain.quotes`. A price that cannot be trusted is NaN.

        Raises:
            InputError: If `model` is not a model.
        """
        shape = model.population_shape() if isinstance(model, Model) else ()
        models = flattened(model) if shape else single_model(model)
        if not models.has_transform:
            return price(model, **chain_contracts(self.chain), missing=missing)
        key = (models.grid_nodes, bool(jax.enable_x64.value))
        if key not in self._quotes:
            with jax.ensure_compile_time_eval():  # the first call may be a traced one
                self._quotes[key] = jax.device_put(_sorted_quotes(self._layout, models.grid_nodes))
        quotes, devices, is_traced = self._quotes[key], active_devices(), any_traced(models)
        devices = devices[:1] if is_traced or math.prod(shape) < len(devices) else devices
        is_masked = is_traced and missing is not None
        return standing_in(missing, _chain_prices((shape, devices, is_masked), quotes, models))


def chain_contracts(chain: Chain) -> dict[str, Any]:
    """The arguments of `price` for a chain's quotes."""
    spot, strike, maturity, forward, discount = (
        chain.quotes[name].to_numpy(float) for name in ("spot", "strike", "maturity", "forward", "discount")
    )
    terms = {"strike": strike, "maturity": maturity, "is_call": (chain.quotes["type"] == "call").to_numpy()}
    if chain.cash_until is not None and chain.dividends:  # only the curve knows the cash that is left
        return terms | {"curve": chain.curve}
    rate = -np.log(discount) / maturity
    return terms | {"spot": spot, "rate": rate, "dividend_yield": rate - np.log(forward / spot) / maturity}


def _sorted_quotes(layout: Layout, nodes: int) -> _Quotes:
    order = np.argsort(layout.group, kind="stable")
    strikes = np.split(layout.strike[order], np.cumsum(np.bincount(layout.group))[:-1])
    expiries = zip(layout.maturities[:, None], layout.variances[:, None], strikes, strict=True)
    rules = [build_rule(maturity, variance, strike[None], nodes) for maturity, variance, strike in expiries]
    return _Quotes(
        jax.tree.map(lambda *rows: np.concatenate(rows), *(rule.grid for rule in rules)),
        [jax.tree.map(lambda field: field[0], rule._replace(grid=None)) for rule in rules],  # type: ignore[arg-type]
        layout.strike[order],
        layout.intrinsic[order],
        layout.scale[order],
        None if (np.diff(layout.group) >= 0).all() else np.argsort(order),
    )


def _prices(model: Model, quotes: _Quotes) -> Array:
    grid = quotes.grid
    samples = sample(grid, model.log_lewis(grid.frequency, grid.maturity), model.can_rebound)
    error = sampling_error(grid, samples) + model.transform_error(grid.maturity[:, 0])
    is_trusted = (error <= error_limit(error.dtype)) & model.is_valid()
    noise = jnp.where(is_trusted, error + max(1e-8, 16 * float(jnp.finfo(error.dtype).eps)), jnp.nan)
    reach = jnp.sqrt(quotes.strike)  # turns the error at the money into each strike's
    pieces, end = [], 0
    for row, rule in enumerate(quotes.rules):
        own = slice(end, end := end + len(rule.black))
        time_value = rule.black + rule.integrate(samples.real[row], samples.imaginary[row])
        clipped = jnp.clip(time_value, 0.0, jnp.minimum(1.0, quotes.strike[own]))
        scale = jnp.where(abs(clipped - time_value) <= noise[row] * reach[own], quotes.scale[own], jnp.nan)
        pieces.append(scale * (quotes.intrinsic[own] + clipped))
    prices = jnp.concatenate(pieces)
    return prices if quotes.position is None else prices[quotes.position]


@functools.partial(Program, has_long_loops=True)
def _chain_prices(
    static: tuple[tuple[int, ...], tuple[jax.Device, ...], bool], quotes: _Quotes, models: Model
) -> Array:
    shape, devices, is_masked = static

    def one(quotes: _Quotes, model: Model) -> Array:
        return with_zero_slopes(_prices, model, quotes) if is_masked else _prices(model, quotes)

    if not shape:
        return one(quotes, models)
    each = 4 * row_bytes(models) * len(quotes.rules) + 32 * len(quotes.strike)
    block = max(1, min(_BLOCK_BYTES // each, _CPU_BLOCK if is_cpu() else _BLOCK_BYTES))

    def in_blocks(quotes: _Quotes, models: Model) -> Array:
        return map_by_blocks(jax.vmap(functools.partial(one, quotes)), models, block)

    return sharded(in_blocks, devices)(quotes, models).reshape(*shape, len(quotes.strike))
