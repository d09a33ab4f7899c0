"""Tests of a model that a user has written, each against something that the model does not compute itself."""

from __future__ import annotations

import inspect
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxvol.errors import InputError
from jaxvol.inputs.vanillas import dynamics_if_any, single_model
from jaxvol.models.base import Model
from jaxvol.models.dynamics import ExtendedDynamics
from jaxvol.models.parameters import Parameter
from jaxvol.models.parts import unwrap
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.process import with_default_settings

_MATURITY = 0.5
_FREQUENCIES = np.array([0.0, 0.5, 1.0, 2.0, 3.0])  # over the standard deviation of the log price
_STRIKES = np.array([-1.5, 0.0, 1.0])  # in standard deviations of the log price
_PATHS = 100_000
#: Allowed on top of four standard errors, for the bias of the time steps, as a share of the at-the-money price.
_STEP_BIAS = 2e-3
#: If the variance goes below zero on more of the paths than this, the transform and the simulation differ by design.
_MOST_NEGATIVE = 0.01


@with_default_settings
def check_model(model: Model) -> list[str]:
    """Test a model that you have written, at the parameters that it holds.

    | check | what must hold |
    | --- | --- |
    | dynamics | every field of `dynamics()` has a shape and a value that the engines take |
    | martingale | the transform is 1 at u = 0 and at u = −i, so that the mean price is the forward |
    | log_lewis | that shortcut agrees with `log_cf` |
    | derivatives | JAX's derivatives of the transform by each parameter agree with differences |
    | simulation | three six-month prices agree with a simulation of the dynamics |
    | from_inner | it keeps the transform of an example of `inner` |

    Args:
        model: One parameter set. Give each of its features a visible size, since a jump rate of 0 tests no jumps.

    Returns:
        The names of the checks that it passed. The others do not apply: the simulation, for example, needs
        dynamics, and a variance that stays above zero.

    Raises:
        InputError: If any check fails. The message names each one that does, and by how much.

    Example:
        >>> import jaxvol
        >>> jaxvol.check_model(jaxvol.BlackScholes(sigma=0.2))
        ['dynamics', 'martingale', 'log_lewis', 'derivatives', 'simulation']
    """
    model = single_model(model)
    if not jax.enable_x64.value:
        raise InputError("check_model needs float64 to tell a mistake from rounding. Set JAX_ENABLE_X64=1.")
    found: dict[str, str | None] = {}  # what is wrong, by the name of the check
    for name, check in _CHECKS.items():
        try:
            if check(model):
                found[name] = None
        except (InputError, NotImplementedError) as error:
            found[name] = str(error) or "It is not written."
            if name == "dynamics" and _follows_dynamics(model):  # every other check would only repeat this
                break
    if not found:
        raise InputError(
            f"{_name(model)} has nothing to check. Give the class a `dynamics` or a `log_cf` method."
        )
    if failures := [f"\n- {name}: {problem}" for name, problem in found.items() if problem]:
        raise InputError(f"{_name(model)} fails {len(failures)} of {len(found)} checks:{''.join(failures)}")
    return list(found)


def require_martingale(model: Model) -> None:
    """Raise if a `log_cf` that a user wrote does not keep the forward, for one parameter set."""
    if _follows_dynamics(model) or not model.has_transform:
        return
    try:
        _check_martingale(model, allows_nan=True)
    except InputError as error:
        raise InputError(
            f"{_name(model)} cannot be fitted. {error} Test it with jaxvol.check_model."
        ) from None


# Each check raises what is wrong, and otherwise returns whether it applies to the model.


def _check_dynamics(model: Model) -> bool:
    if not _has_dynamics(model):
        return False
    ExtendedDynamics.of(model.dynamics())
    if not model.is_valid():
        raise InputError(
            "A value is out of range. Variances, kappa, volatilities and rates must be at least 0, rho between "
            "-1 and 1, and p1 between 0 and 1."
        )
    return True


def _check_martingale(model: Model, allows_nan: bool = False) -> bool:
    if not model.has_log_cf:
        return False
    values, tolerance = map(np.asarray, _at_the_two_ends(None, single_model(model)))
    remedies = (
        "The probabilities add up to {:.6g} and not 1: `log_cf` must be 0 at u = 0.",
        "The mean price is {:.6g} times the forward, so the price is no martingale: `log_cf` must be 0 at u = -i. "
        "Subtract 1j * u times its value there, which is the compensator.",
    )
    for value, remedy in zip(values, remedies, strict=True):
        if abs(value - 1) > tolerance or (np.isnan(value) and not allows_nan):
            raise InputError(remedy.format(value.real if abs(value.imag) <= tolerance else value))
    return True


def _check_log_lewis(model: Model) -> bool:
    if not model.has_log_cf:
        return False
    _, by_log_cf, by_shortcut = _on_lewis_line(None, model)
    if not (gap := np.abs(np.asarray(by_log_cf) - by_shortcut).max()) <= 1e-6:
        raise InputError(
            f"It must be log_cf(w - 0.5j, maturity), but the two transforms differ by {gap:.2g}."
        )
    return True


def _check_derivatives(model: Model) -> bool:
    if not (model.has_log_cf and model.parameters()):
        return False
    flat, rebuild = ravel_pytree(model)
    places, values = rebuild(jnp.arange(len(flat), dtype=flat.dtype)), flat.tolist()
    owners = {
        int(index): (name, spec)
        for name, spec in model.parameters().items()
        for index in np.ravel(getattr(places, name))
    }
    steps = np.zeros((len(owners), len(values)))
    for row, (index, (_, spec)) in enumerate(owners.items()):
        step = 1e-4 * max(abs(values[index]), 1e-2)
        steps[row, index] = step if values[index] + 2 * step <= spec.domain.high else -step
    try:
        by_jax, by_differences = map(np.asarray, _changes(None, model, _on_lewis_line(None, model)[0], steps))
    except (ValueError, TypeError) as error:
        raise InputError(
            f"JAX cannot differentiate the transform: {str(error).partition(chr(10))[0]}"
        ) from None
    is_right = np.abs(by_jax - by_differences).max(1) <= 5e-3 * np.abs(by_differences).max(1) + 1e-9
    if wrong := [name for (name, _), flag in zip(owners.values(), is_right, strict=True) if not flag]:
        raise InputError(
            f"Those by {', '.join(dict.fromkeys(wrong))} are NaN or do not match differences. Look for a "
            "stop_gradient, a custom rule, or a jnp.where whose unused branch is not finite."
        )
    return True


def _check_simulation(model: Model) -> bool:
    from jaxvol.engines.european.prices import price
    from jaxvol.engines.montecarlo.monte_carlo import simulate_price

    if not (model.has_log_cf and _has_dynamics(model)):
        return False
    deviation = float(_on_lewis_line(None, model)[0])
    terms: Any = {"spot": 100.0, "strike": 100 * np.exp(deviation * _STRIKES), "maturity": _MATURITY}
    simulated, error, negative_share = map(np.asarray, simulate_price(model, **terms, paths=_PATHS))
    if negative_share.max() > _MOST_NEGATIVE:
        return False
    exact = np.asarray(price(model, **terms))
    excess = np.nan_to_num(np.abs(exact - simulated) - 4 * error - _STEP_BIAS * simulated[1], nan=np.inf)
    if excess[worst := excess.argmax()] > 0:
        raise InputError(
            f"On a spot of 100, a six-month call at {terms['strike'][worst]:.1f} is worth {exact[worst]:.4f} by the "
            f"transform, and {simulated[worst]:.4f} ± {error[worst]:.4f} by simulating the dynamics."
        )
    return True


def _check_from_inner(model: Model) -> bool:
    core = unwrap(model)[0]
    if (kind := core.inner) is None or not core.has_log_cf:
        return False
    fields = {name: value for name, value in core.static_values().items() if name != "formula"}
    arguments = inspect.signature(core.from_inner).parameters
    if all(argument.kind is not argument.VAR_KEYWORD for argument in arguments.values()):
        fields = {name: value for name, value in fields.items() if name in arguments}
    inner = _typical(kind)
    lifted = core.from_inner(inner, **fields)
    if not isinstance(lifted, type(core)):
        raise InputError(f"It must return a {type(core).__name__}, but returns {lifted!r:.80}.")
    before, after = (np.asarray(_on_lewis_line(None, single_model(each))[1]) for each in (inner, lifted))
    if not (gap := np.abs(before - after).max()) <= (1e-4 if lifted.is_costly() else 1e-6):
        raise InputError(f"It must keep the prices of {inner!r}, but it moves the transform by {gap:.2g}.")
    return True


_CHECKS = {
    "dynamics": _check_dynamics,
    "martingale": _check_martingale,
    "log_lewis": _check_log_lewis,
    "derivatives": _check_derivatives,
    "simulation": _check_simulation,
    "from_inner": _check_from_inner,
}


def _name(model: Model) -> str:
    return getattr(model, "name", type(model).__name__)


def _follows_dynamics(model: Model) -> bool:
    """Whether the transform is jaxvol's own code throughout, as one that follows from dynamics is."""
    is_ours = type(model).log_cf.__module__.startswith("jaxvol.")
    return is_ours and all(map(_follows_dynamics, model.submodels().values()))


def _has_dynamics(model: Model) -> bool:
    """Whether it states dynamics, and not just those of a parent whose transform it has replaced."""
    try:
        model.refuse_inherited("dynamics")
    except InputError:
        return False
    return dynamics_if_any(model) is not None


def _typical(kind: type[Model]) -> Model:
    """A model with no value at 0 and no two factors alike, so that dropping or swapping a parameter shows."""

    def inside(spec: Parameter) -> np.ndarray:
        (low, high), share = spec.bounds, np.linspace(0.35, 0.5, math.prod(spec.shape)).reshape(spec.shape)
        return low * (high / low) ** share if low > 0 else low + (high - low) * (0.2 + share / 2)

    held = {name: _typical(field) for name, field in kind.model_fields().items()}
    return kind(**held, **{name: inside(spec) for name, spec in kind.parameters().items() if "." not in name})


def _transform_at_the_two_ends(_: None, model: Model) -> tuple[Array, Array]:
    """The transform after a year at u = 0 and at u = −i, and how far from 1 it may be."""
    year = jnp.ones(())
    gap = math.sqrt(jnp.finfo(year.dtype).eps)  # a formula may be 0/0 at the very ends
    values = jnp.exp(model.log_cf(-1j * jnp.array([gap, 1 - gap]), year))
    return values, 100 * gap + 10 * model.transform_error(year)


def _transforms_on_lewis_line(_: None, model: Model) -> tuple[Array, Array, Array]:
    """The standard deviation of the log price, and the transform from `log_cf` and from `log_lewis`."""
    maturity = jnp.full(len(_FREQUENCIES), _MATURITY)
    deviation = jnp.sqrt(jnp.maximum(-8 * model.log_cf(jnp.full(1, -0.5j), maturity[:1])[0].real, 1e-4))
    w = _FREQUENCIES / deviation
    return deviation, jnp.exp(model.log_cf(w - 0.5j, maturity)), _by_log_lewis(model, w)


def _changes_two_ways(_: None, model: Model, deviation: Array, steps: Array) -> tuple[Array, Array]:
    """The first-order change in the transform over each of the `steps`, by JAX and by a one-sided difference."""
    values, rebuild = ravel_pytree(model)

    def transform(values: Array) -> Array:
        return _by_log_lewis(rebuild(values), _FREQUENCIES / deviation)

    def along(step: Array) -> tuple[Array, Array]:
        here, near, far = lax.map(lambda count: transform(values + count * step), jnp.arange(3.0))
        return jax.jvp(transform, (values,), (step,))[1], 2 * near - 1.5 * here - far / 2

    return lax.map(along, steps)


def _by_log_lewis(model: Model, w: Array) -> Array:
    real, imaginary = model.log_lewis(w, jnp.full_like(w, _MATURITY))
    return jnp.exp(real + 1j * imaginary)


_at_the_two_ends = Program(_transform_at_the_two_ends, runs_briefly=True)
_on_lewis_line = Program(_transforms_on_lewis_line, runs_briefly=True)
_changes = Program(_changes_two_ways, runs_briefly=True)
