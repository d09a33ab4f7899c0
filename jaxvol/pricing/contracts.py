"""Turning a pricer's arguments into checked arrays."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.errors import InputError
from jaxvol.models.base import Model


class Contracts(NamedTuple):
    """European options as arrays that broadcast."""

    spot: Any
    strike: Any
    maturity: Any
    rate: Any
    dividend_yield: Any
    is_call: Any

    def forward_and_discount(self) -> tuple[Any, Any]:
        """In NumPy if every field is, so that host code compiles nothing."""
        xp = jnp if any(isinstance(field, jax.Array) for field in self) else np
        return (
            self.spot * xp.exp((self.rate - self.dividend_yield) * self.maturity),
            xp.exp(-self.rate * self.maturity),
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
