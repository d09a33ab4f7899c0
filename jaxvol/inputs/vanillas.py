"""Turning a pricer's arguments into checked arrays."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.errors import InputError
from jaxvol.inputs.arguments import (
    common_shape,
    is_traced,
    namespace,
    rate_array,
    real_array,
    refuse_where,
    years_array,
)
from jaxvol.inputs.curve import Curve, escrow, log_carry
from jaxvol.models.base import Model
from jaxvol.models.dynamics import Dynamics


class _Default(float):
    """A default value, marked so that it can be told apart from the same number passed by the caller."""


NO_RATE = _Default(0.0)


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

    def driven(self) -> "Contracts":
        """The same options, on the part of the price that the model drives. Here that is all of it."""
        return self


class EscrowedContracts(NamedTuple):
    """European options on a price that still holds `escrow` in riskless cash at the maturity.

    `spot` and `dividend_yield` are those of the rest of the price, which the model drives.
    """

    spot: Any
    strike: Any
    maturity: Any
    rate: Any
    dividend_yield: Any
    is_call: Any
    escrow: Any

    def forward_and_discount(self) -> tuple[Any, Any]:
        """The forward and the discount factor of the whole price, including the escrowed cash."""
        forward, discount = self.driven().forward_and_discount()
        return forward + self.escrow, discount

    def is_valid(self) -> Any:
        return Contracts(*self[:-1]).is_valid() & jnp.isfinite(self.escrow)

    def driven(self) -> Contracts:
        """The same options, on the rest of the price. A strike that the cash covers is at or below 0."""
        return Contracts(*self[:-1])._replace(strike=self.strike - self.escrow)


Europeans = Contracts | EscrowedContracts


def as_contracts(*numbers: Any, is_call: Any) -> Contracts:
    """Arrays of spot, strike, maturity, rate and dividend yield that broadcast, and a boolean type."""
    if not is_traced(is_call):
        is_call = np.asarray(is_call)
        if is_call.dtype != bool and not (is_call.dtype.kind in "iufO" and np.isin(is_call, (0, 1)).all()):
            raise InputError('is_call must be True or False. For a column of words, pass column == "call".')
    contracts = Contracts(*map(real_array, Contracts._fields, numbers), is_call.astype(bool))  # type: ignore[call-arg]
    common_shape(contracts._asdict())
    return contracts


def user_contracts(
    spot: Any, strike: Any, maturity: Any, rate: Any, dividend_yield: Any, is_call: Any, curve: Curve | None
) -> Contracts:
    """`as_contracts` for a public pricer, where a curve may stand for the spot, the rate and the yield."""
    maturity = years_array("maturity", maturity)
    if curve is not None:
        check_curve(curve, spot, rate, dividend_yield)
        spot, rate, dividend_yield = curve.spot, curve.rate(maturity), curve.dividend_yield(maturity)
    elif spot is None:
        raise InputError("spot must be a number or an array of numbers, but is None. Give spot=, or curve=.")
    else:
        rate, dividend_yield = rate_array("rate", rate), rate_array("dividend_yield", dividend_yield)
    return as_contracts(spot, strike, maturity, rate, dividend_yield, is_call=is_call)


def on_driven_price(contracts: Contracts, curve: Curve) -> Europeans:
    """Options from `user_contracts`, with the curve's cash dividends taken out of their spot and their yield."""
    maturity, xp = contracts.maturity, namespace(contracts, curve)
    growth = log_carry(curve, maturity) / xp.where(maturity > 0, maturity, 1.0)
    paid = xp.where(maturity > 0, contracts.rate - growth, curve.dividend_yields[0])
    rest = contracts._replace(spot=contracts.spot - escrow(curve, 0.0, maturity), dividend_yield=paid)
    return rest if curve.cash_until is None else EscrowedContracts(*rest, escrow(curve, maturity, maturity))


def with_escrow(contracts: Contracts, curve: Curve | None) -> Europeans:
    """`on_driven_price` where it changes a price: that is, where cash may be left at a maturity."""
    has_escrow = curve is not None and curve.dividends is not None and curve.cash_until is not None
    return on_driven_price(contracts, curve) if curve is not None and has_escrow else contracts


def check_curve(curve: Any, spot: Any, rate: Any, dividend_yield: Any) -> None:
    if not isinstance(curve, Curve):
        raise InputError(f"curve must be a jaxvol.Curve, such as fit.curve, not {curve!r:.80}.")
    if spot is not None:
        raise InputError("A curve holds its own spot. To move it, pass curve=curve.with_spot(spot).")
    if rate is not NO_RATE or dividend_yield is not NO_RATE:
        raise InputError("A curve holds its own rates. Leave out rate and dividend_yield, or curve.")


def refuse_invalid(contracts: Contracts) -> Contracts:
    """Raise for a concrete spot, strike or maturity out of range. NaN, which means missing, passes."""
    for name in ("spot", "strike", "maturity"):
        if not is_traced(value := getattr(contracts, name)):
            if name == "maturity":
                refuse_where(value < 0, name, value, "at least 0 (in years)")
            else:
                refuse_where(value <= 0, name, value, "above 0")
    return contracts


def dynamics_if_any(model: Model) -> Dynamics | None:
    try:
        return model.dynamics()
    except (InputError, NotImplementedError):
        return None


def single_model(model: Any) -> Model:
    """One parameter set, with leaves of one type so that compiled code is reused."""
    if not isinstance(model, Model):
        raise InputError(f"Pass a model such as jaxvol.Heston(...) or fit.model, not {model!r:.80}.")
    if model.population_shape():
        raise InputError(
            f"This model holds {model.population_shape()} parameter sets. `price` and `model_vol` take a "
            "population. Map any other function over it with jax.vmap."
        )
    return jax.tree.map(lambda leaf: real_array("a parameter", leaf), model)
