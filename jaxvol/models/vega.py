"""Which parameters make today's volatility, and so what vega is a derivative by."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxvol.errors import InputError
from jaxvol.models.base import Model
from jaxvol.models.dynamics import ExtendedDynamics, as_pieces, regime_average
from jaxvol.models.parameters import V0, Parameter

_VARIANCE, _VOLATILITY, _NO_UNIT = (1, 0), (0.5, 0), (0, 0)


def vega_weights(model: Model) -> dict[str, Array] | None:
    """Weights by parameter, or None if the model does not say which parameters make today's volatility.

    Vega is the sum of each weight times the price's derivative by that element. It is the derivative by the
    instantaneous volatility, when that is moved by scaling today's variances in proportion.
    """
    try:
        model.refuse_inherited("dynamics")
        ExtendedDynamics.of(model.dynamics())
    except (InputError, NotImplementedError):
        names, (variance, slopes) = _from_units(model)
    else:
        names, (variance, slopes) = _from_dynamics(model)
    if not names:
        return None
    # A state can have the unit of a variance and yet not be part of today's variance, like He and Chen's
    # theta0.
    moves = {name: jnp.where(slopes[name] != 0, getattr(model, name), 0.0) for name in names}
    change = sum(jnp.vdot(moves[name], slopes[name]) for name in names)
    is_moved = jnp.any(jnp.stack([jnp.any(slopes[name] != 0) for name in names])) | (variance == 0)
    scale = jnp.where(is_moved, 2 * jnp.sqrt(variance) / jnp.where(change != 0, change, 1.0), jnp.nan)
    return {name: scale * move for name, move in moves.items()}


def _from_dynamics(model: Model) -> tuple[list[str], tuple[Array, dict[str, Array]]]:
    """The parameters to scale, and today's variance with its derivatives by them."""

    def variances(model: Model) -> tuple[Array, Array]:
        core = ExtendedDynamics.of(model.dynamics()).core
        stochastic = sum((factor.v0 for _, factor in as_pieces(core)), jnp.zeros(()))
        total = stochastic + regime_average(core, core.constant_variance, 0.0)
        return stochastic if as_pieces(core) else total, total

    gradient, variance = jax.grad(variances, has_aux=True)(model)
    # A parameter with no declared unit is accepted by its usual name, since the dynamics will show whether it
    # is really part of the variance.
    names = [
        name
        for name, spec in model.parameters().items()
        if _is_a_level(spec) or (spec.powers == _NO_UNIT and name in ("v0", "sigma"))
    ]
    return names, (variance, {name: getattr(gradient, name) for name in names})


def _from_units(model: Model) -> tuple[list[str], tuple[Array, dict[str, Array]]]:
    """As `_from_dynamics`, if just one parameter is declared as today's variance or volatility."""
    levels = {name: spec for name, spec in model.parameters().items() if _is_a_level(spec)}
    if (
        v0 := model.parameters().get("v0")
    ) and v0.powers == _NO_UNIT:  # the field's own name for today's variance
        levels["v0"] = dataclasses.replace(V0, shape=v0.shape)
    levels = {name: spec for name, spec in levels.items() if spec.is_state} or levels
    name = "v0" if "v0" in levels else next(iter(levels)) if len(levels) == 1 else None
    # Several values add up to today's variance if there is one per factor. They might instead be one per
    # period, and then they do not.
    if name is None or (levels[name].shape and name not in ("v0", *model.interchangeable)):
        return [], (jnp.zeros(()), {})
    value = jnp.asarray(getattr(model, name))
    if levels[name].powers == _VARIANCE:
        return [name], (value.sum(), {name: jnp.ones_like(value)})
    return [name], ((value**2).sum(), {name: 2 * value})


def _is_a_level(spec: Parameter) -> bool:
    return tuple(spec.powers) in (_VARIANCE, _VOLATILITY)
