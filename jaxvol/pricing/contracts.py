"""Checking contracts, and running a row-wise pricer on contracts of any broadcast shape."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvol.devices import is_cpu, map_over_devices
from jaxvol.errors import InputError
from jaxvol.models.base import Model
from jaxvol.pricing.tiles import arrange, next_power, row_count

_TRANSFORM_COST = 32  # of one row's transform, in contracts
_CPU_BLOCK = 8192  # values per working array, so that a block stays in the cache


class Contracts(NamedTuple):
    """European options as arrays that broadcast."""

    spot: Any
    strike: Any
    maturity: Any
    rate: Any
    dividend_yield: Any
    is_call: Any

    def forward_and_discount(self) -> tuple[Any, Any]:
        return (
            self.spot * jnp.exp((self.rate - self.dividend_yield) * self.maturity),
            jnp.exp(-self.rate * self.maturity),
        )

    def is_valid(self) -> Any:
        is_finite = jnp.isfinite(self.spot + self.strike + self.maturity + self.rate + self.dividend_yield)
        return is_finite & (self.spot > 0) & (self.strike > 0) & (self.maturity >= 0)


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def real_array(name: str, value: Any) -> Any:
    """`value` in JAX's default float type: a NumPy array unless it is traced."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    if is_traced(value) or (isinstance(value, list | tuple) and any(map(is_traced, value))):
        return jnp.asarray(value, dtype)
    try:
        return np.asarray(value, dtype)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or an array of numbers, but is {value!r:.80}.") from None


def as_contracts(*numbers: Any, is_call: Any) -> Contracts:
    """Arrays of spot, strike, maturity, rate and dividend yield that broadcast, and a boolean type."""
    if not is_traced(is_call):
        is_call = np.asarray(is_call)
        if is_call.dtype != bool and not (is_call.dtype.kind in "iufO" and np.isin(is_call, (0, 1)).all()):
            raise InputError('is_call must be True or False. For a column of words, pass column == "call".')
    contracts = Contracts(*map(real_array, Contracts._fields, numbers), is_call.astype(bool))  # type: ignore[call-arg]
    try:
        np.broadcast_shapes(*(field.shape for field in contracts))
    except ValueError:
        shapes = {name: field.shape for name, field in contracts._asdict().items() if field.shape}
        raise InputError(
            f"These shapes do not broadcast: {shapes}. Give one value, or one per contract."
        ) from None
    return contracts


def refuse_invalid(contracts: Contracts) -> Contracts:
    """Raise for a concrete spot, strike or maturity out of range. NaN, which means missing, passes."""
    for name in ("spot", "strike", "maturity"):
        value = getattr(contracts, name)
        if is_traced(value):
            continue
        bad, wording = (value < 0, "at least 0 (in years)") if name == "maturity" else (value <= 0, "above 0")
        if bad.any():
            place = f" at index {np.argwhere(bad)[0].tolist()}" if value.ndim else ""
            raise InputError(f"{name} must be {wording}, but is {value[bad].flat[0]}{place}.")
    return contracts


def single_model(model: Any) -> Model:
    """One parameter set, with leaves of one type so that compiled code is reused."""
    if not isinstance(model, Model):
        raise InputError(f"Pass a model such as jaxvol.Heston(...) or fit.model, not {model!r:.80}.")
    if model.population_shape():
        raise InputError(
            f"This model holds {model.population_shape()} parameter sets. Map the call over them with jax.vmap."
        )
    return jax.tree.map(lambda leaf: real_array("a parameter", leaf), model)


def by_maturity(price_rows: Callable[[Contracts], Any], contracts: Contracts) -> Any:
    """Apply `price_rows`, which takes maturities (rows, 1) and other fields (rows, columns).

    Its results, a pytree of arrays (rows, columns, ...), come back in the contracts' own shape.
    """
    shape = np.broadcast_shapes(*(field.shape for field in contracts))
    if math.prod(shape) == 0:
        one = Contracts(*(np.ones((1, 1), field.dtype) for field in contracts))
        return jax.tree.map(
            lambda x: jnp.zeros(shape + x.shape[2:], x.dtype), jax.eval_shape(price_rows, one)
        )
    grouping = _by_broadcast_axes if is_traced(contracts.maturity) else _by_equal_values
    return grouping(price_rows, contracts, shape)


def _by_broadcast_axes(
    price_rows: Callable[[Contracts], Any], contracts: Contracts, shape: tuple[int, ...]
) -> Any:
    """Traced maturities cannot be compared, so contracts share one only along axes where it broadcasts."""
    own = (1,) * (len(shape) - contracts.maturity.ndim) + contracts.maturity.shape
    axes = sorted(range(len(shape)), key=lambda axis: own[axis] == 1)
    rows = Contracts(
        *(jnp.broadcast_to(f, shape).transpose(axes).reshape(math.prod(own), -1) for f in contracts)
    )

    def restore(result: Any) -> Any:
        result = result.reshape(*(shape[axis] for axis in axes), *result.shape[2:])
        return jnp.moveaxis(result, range(len(axes)), axes)

    return jax.tree.map(restore, price_rows(rows._replace(maturity=contracts.maturity.reshape(-1, 1))))


def _by_equal_values(
    price_rows: Callable[[Contracts], Any], contracts: Contracts, shape: tuple[int, ...]
) -> Any:
    maturities, group = np.unique(contracts.maturity, return_inverse=True)
    group = np.broadcast_to(group.reshape(contracts.maturity.shape), shape).ravel()
    sizes = np.bincount(group)
    widths = (16, 128) if maturities.size <= 16 else (1, 16, 128)
    width = min(widths, key=lambda width: row_count(sizes, width) * (_TRANSFORM_COST + width))
    needed = row_count(sizes, width)
    tiles = arrange(group, width, next_power(needed, 4 if needed <= 256 else 2))

    def gather(field: Any) -> Any:
        return (jnp if is_traced(field) else np).broadcast_to(field, shape).ravel()[tiles.source]

    def restore(result: Any) -> Any:
        # On the host where possible: an eager gather would compile anew for every count of contracts.
        flat = (result if is_traced(result) else np.asarray(result)).reshape(-1, *result.shape[2:])
        ordered = flat[tiles.slot].reshape(shape + result.shape[2:])
        return ordered if is_traced(ordered) else jax.device_put(ordered)

    maturity = maturities[group[tiles.source[:, :1]]]
    maturity[tiles.used :] = 0  # an expired row costs nothing
    return jax.tree.map(restore, price_rows(Contracts(*map(gather, contracts))._replace(maturity=maturity)))


def in_blocks(price_rows: Callable[[Contracts], Any], rows: Contracts) -> Any:
    """Apply `price_rows` to a block of rows at a time, which bounds memory and keeps a hard row
    from slowing the others."""
    count, width = rows.strike.shape
    block = max(1, (_CPU_BLOCK if is_cpu() else 256 * _CPU_BLOCK) // max(16, width))
    if count <= block:
        return price_rows(rows)
    spare = -count % block
    blocks = jax.tree.map(lambda x: jnp.pad(x, ((0, spare), (0, 0))).reshape(-1, block, x.shape[1]), rows)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], lax.map(price_rows, blocks))


def on_devices(kernel: Callable[..., Any], option: Hashable, model: Model, rows: Contracts) -> Any:
    """`kernel(model, rows, option)` in blocks, compiled, with the rows sharded over the devices."""
    return map_over_devices(_blockwise(kernel, option), model, rows)


@functools.cache  # the same function each time, so that its compiled code is found again
def _blockwise(kernel: Callable[..., Any], option: Hashable) -> Callable[[Model, Contracts], Any]:
    def price_blocks(model: Model, rows: Contracts) -> Any:
        return in_blocks(lambda block: kernel(model, block, option), rows)

    return price_blocks
