"""What every model is: an immutable pytree of parameters with a characteristic function."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import operator
import types
from collections.abc import Callable
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvol.errors import InputError, unknown_name
from jaxvol.models.parameters import Held as Held
from jaxvol.models.parameters import Parameter, as_lists, static_value
from jaxvol.transforms.dynamics import Dynamics
from jaxvol.transforms.piecewise import as_pieces

MODELS: dict[str, type[Model]] = {}


class _ParameterTable:
    """`parameters()`: the numeric fields, in the order of the pytree's leaves.

    A model gives their shapes under its own static fields, and a class under those passed by keyword.
    """

    def __get__(self, model: Model | None, kind: Any) -> Callable[..., dict[str, Parameter]]:
        return functools.partial(_parameters, kind, **({} if model is None else model.static_values()))


@functools.lru_cache(maxsize=1024)
def _parameters(kind: Any, **static: Any) -> dict[str, Parameter]:
    fields = kind.static_defaults() | static

    def size(name: str, given: Any) -> int:
        try:
            count = operator.index(given(types.SimpleNamespace(**fields)) if callable(given) else given)
        except (TypeError, LookupError):
            count = -1
        if count >= 0:
            return count
        if not static:  # the class alone, whose static fields may have no default
            return 1
        shown = ", ".join(f"{key}={value!r:.80}" for key, value in fields.items())
        raise InputError(
            f"The number of values of {name} does not follow from {shown}. Give a list, such as "
            "[0.5], where the model takes several values; a fit takes such a field from `fixed`."
        )

    return {
        name: dataclasses.replace(spec, shape=tuple(size(name, given) for given in spec.shape))
        for name, spec in kind._metadata("parameter").items()
    }


@dataclass_transform(frozen_default=True, kw_only_default=True, eq_default=False)
class Model:
    """Base of all models. A subclass becomes a frozen, keyword-only dataclass and a pytree.

    It declares `name` and its parameters, and writes `log_cf` and, if it can, `dynamics`; the other hooks
    have defaults. A field that is not a parameter is static: compiled code is specialised to its value.
    Methods take one parameter set, and `jax.vmap` makes them take a population.

    Example:
        >>> import jaxvol
        >>> from jaxvol.models.parameters import V0
        >>> class Flat(jaxvol.Model):
        ...     name = "flat"
        ...     variance: float = V0.field()
        ...     def log_cf(self, u, maturity):
        ...         return -self.variance * maturity * u * (u + 1j) / 2
        >>> print(f"{jaxvol.price(Flat(variance=0.04), spot=100.0, strike=100.0, maturity=0.5):.4f}")
        5.6372
    """

    name: ClassVar[str]
    #: The simpler model inside this one, whose fit `from_inner` turns into a starting point.
    inner: ClassVar[type[Model] | None] = None
    #: Frequencies per expiry in `ChainPricer`: 96, or 48 for a very smooth transform.
    grid_nodes: ClassVar[int] = 96
    #: Parameters whose first axis runs over factors that can change places without changing a price.
    interchangeable: ClassVar[tuple[str, ...]] = ()
    parameters: ClassVar[_ParameterTable] = _ParameterTable()

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, frozen=True, kw_only=True, eq=False, repr=False)
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten_with_keys, cls._unflatten)
        if _outgrows_its_name(cls):  # or its JSON would be read back as the parent, with other prices
            cls.name = f"{cls.name}.{cls.__name__.lower()}"
        # A program's own model keeps its name when a built-in one of that name is imported later.
        if "name" in vars(cls) and not (cls.name in MODELS and cls.__module__.startswith("jaxvol.")):
            MODELS[cls.name] = cls
        _settle_shortcuts(cls)

    def __post_init__(self) -> None:
        for name, value in self.static_values().items():
            object.__setattr__(self, name, static_value(name, value))
        for name, parameter in self.parameters().items():
            object.__setattr__(self, name, parameter.checked(name, getattr(self, name)))
        for name, choices in self.options().items():
            if getattr(self, name) not in choices:
                raise unknown_name(name, getattr(self, name), choices)

    def log_cf(self, u: Array, maturity: Array) -> Array:
        """The logarithm of `cf`, which every model writes. It is best if continuous in `u`.

        Args:
            u: Complex frequencies, per unit of log price.
            maturity: Years, broadcast against the frequencies.

        Returns:
            ln E exp(iu ln(S_T/F_T)), where F_T is the forward.
        """
        raise NotImplementedError

    def dynamics(self) -> Dynamics:
        """The stochastic differential equations that the transform solves, for simulation and swaps.

        Returns:
            The variance factors, and any constant variance, jumps and regimes. Or a `Piecewise`, for one
            factor whose parameters change at given times.

        Raises:
            InputError: If the model does not describe them.
        """
        raise InputError(
            f"This needs the dynamics of {type(self).__name__}. Give the class a `dynamics` method."
        )

    def integrated_variance(self, maturity: Array) -> Array:
        """For a model with no jumps and no `dynamics`, what its continuously sampled variance swap needs.

        Args:
            maturity: Years.

        Returns:
            E ∫v dt from today to each maturity.
        """
        raise NotImplementedError

    @classmethod
    def has_integrated_variance(cls) -> bool:
        """Whether the class writes `integrated_variance`."""
        return cls.integrated_variance is not Model.integrated_variance

    def cf(self, u: ArrayLike, maturity: ArrayLike) -> Array:
        """The characteristic function of the log price over its forward.

        Args:
            u: Complex frequencies, per unit of log price.
            maturity: Years, broadcast against the frequencies.

        Returns:
            E exp(iu ln(S_T/F_T)), which is 1 at u = 0 and at u = −i.

        Example:
            >>> import jaxvol
            >>> model = jaxvol.Heston(v0=0.04, kappa=2.0, theta=0.04, sigma=0.5, rho=-0.7)
            >>> print(f"{model.cf(2.0, 0.5):.4f}")
            0.9591-0.0138j
        """
        return jnp.exp(self.log_cf(jnp.asarray(u) + 0j, jnp.asarray(maturity) * 1.0))

    def log_lewis(self, w: Array, maturity: Array) -> tuple[Array, Array]:
        """`log_cf(w − i/2)`: the line that the pricers use, which a model may write in real arithmetic.

        Args:
            w: Real frequencies, per unit of log price.
            maturity: Years, broadcast against the frequencies.

        Returns:
            The real and the imaginary part.
        """
        exponent = self.log_cf(w - 0.5j, maturity)
        return exponent.real, exponent.imag

    def coarse_log_lewis(self, w: Array, maturity: Array) -> tuple[Array, Array]:
        """A cheaper approximation of `log_lewis`, on which a fit searches before it corrects itself.

        Args:
            w: Real frequencies, per unit of log price.
            maturity: Years, broadcast against the frequencies.

        Returns:
            The real and the imaginary part.
        """
        return self.log_lewis(w, maturity)

    rough_log_lewis = coarse_log_lewis  # its first name, which a subclass may still write or call

    def transform_error(self, maturity: Array) -> Array:
        """The price error of a transform that is solved numerically, which `price_with_error` adds to its own.

        Args:
            maturity: Years.

        Returns:
            An estimate at each maturity, as a fraction of the forward.
        """
        return jnp.zeros_like(maturity)

    def revival(self, w: Array, maturity: Array) -> tuple[ArrayLike, ArrayLike]:
        """For a transform whose modulus dips and recovers, what a pricer must know before it stops integrating.

        Args:
            w: Real frequencies, per unit of log price.
            maturity: Years, broadcast against the frequencies.

        Returns:
            How far the log of the modulus may rise beyond `w`, and a step in `w` too short to miss a peak.
        """
        return 0.0, jnp.inf

    @property
    def can_rebound(self) -> bool:
        """Whether the formula can stop being a characteristic function, and grow at high frequencies."""
        return False

    @property
    def has_transform(self) -> bool:
        """False for a formula that gives prices directly, through `formula_call`."""
        return True

    def formula_call(
        self, spot: Array, strike: Array, maturity: Array, forward: Array, discount: Array
    ) -> Array:
        """The price of a call under a model without a transform.

        Args:
            spot: The underlying's price now.
            strike: In the spot's currency.
            maturity: Years.
            forward: The forward price at the maturity.
            discount: The discount factor to the maturity.

        Returns:
            The discounted price, in the spot's currency.
        """
        raise NotImplementedError

    def feller_sides(self) -> tuple[Array, Array] | None:
        """2κθ and σ² of each square-root factor, regime and piece, or None if the model has no such factor."""
        factors = [pieces.factor for pieces in as_pieces(self.dynamics()) if pieces.factor.power == 0.5]
        sides = [jnp.broadcast_arrays(2 * f.kappa * f.theta, f.sigma**2) for f in factors]
        if not sides:
            return None
        two_kappa_theta, sigma_squared = (
            jnp.concatenate([jnp.ravel(part) for part in side]) for side in zip(*sides, strict=True)
        )
        return two_kappa_theta, sigma_squared

    @classmethod
    def is_costly(cls) -> bool:
        """Whether the transform is solved numerically, so that a fit should search more sparingly."""
        return cls.transform_error is not Model.transform_error

    @classmethod
    def held(cls, **options: Any) -> Held | None:
        """What a fit fixes by default because prices cannot identify it.

        Args:
            **options: The model's static fields, such as `formula`.

        Returns:
            The values and the reason, or None to fit everything.
        """
        return None

    @classmethod
    def from_inner(cls, model: Any) -> Self:
        """This model with the prices of a simpler one, and with its `held` values.

        Args:
            model: An instance of `inner`. A class with static fields other than `formula` also takes
                those, by keyword.

        Returns:
            A starting point for a fit.
        """
        raise NotImplementedError

    @classmethod
    def static_for(cls, maturities: np.ndarray) -> dict[str, Any]:
        """Static fields that suit a chain, for a fit that is not given them.

        Args:
            maturities: The chain's distinct maturities in years, sorted.

        Returns:
            Values by the field's name.
        """
        return {}

    def regularisation(self) -> Array:
        """Residuals, in units of vol, whose squares a fit adds to its mean squared error."""
        return jnp.zeros(0)

    @classmethod
    @functools.cache
    def static_defaults(cls) -> dict[str, Any]:
        """The fields that are not parameters, with their defaults. One that has none counts as empty."""
        return {
            field.name: static_value(field.name, _default(field))
            for field in dataclasses.fields(cls)  # type: ignore[arg-type]
            if "parameter" not in field.metadata
        }

    def static_values(self) -> dict[str, Any]:
        """The fields that are not parameters. Compiled code is specialised to them."""
        return {name: getattr(self, name) for name in self.static_defaults()}

    @classmethod
    @functools.cache
    def options(cls) -> dict[str, tuple[str, ...]]:
        """The static fields that have a list of choices, such as `formula`."""
        return cls._metadata("choices")

    def population_shape(self) -> tuple[int, ...]:
        """The leading axes of the leaves: () for one parameter set."""
        shapes = {
            name: np.shape(getattr(self, name))[: np.ndim(getattr(self, name)) - len(parameter.shape)]
            for name, parameter in self.parameters().items()
        }
        try:
            return np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise InputError(f"Give every parameter the same leading axes; they have {shapes}.") from None

    def is_valid(self) -> Array:
        """Whether the parameters are in their domains. Traced code cannot raise, so pricers ask this."""
        checks = [jnp.all(spec.domain.holds(getattr(self, name))) for name, spec in self.parameters().items()]
        return functools.reduce(jnp.logical_and, checks)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed.

        Args:
            **changes: New values by the field's name.

        Returns:
            A model of the same class.

        Raises:
            InputError: If a value has the wrong shape or lies outside its domain.

        Example:
            >>> import jaxvol
            >>> model = jaxvol.Heston(v0=0.04, kappa=2.0, theta=0.04, sigma=0.5, rho=-0.7)
            >>> model.replace(rho=0.0)
            Heston(v0=0.04, kappa=2.0, theta=0.04, sigma=0.5, rho=0.0)
        """
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def to_dict(self) -> dict[str, Any]:
        """The JSON form, which `model_from_dict` reads.

        Returns:
            The model's name under "model", and each field as a number, text or list.

        Raises:
            InputError: If the class has no `name`.

        Example:
            >>> import jaxvol
            >>> jaxvol.BlackScholes(sigma=0.2).to_dict()
            {'model': 'black-scholes', 'sigma': 0.2}
        """
        if not hasattr(self, "name"):
            raise InputError(f'{type(self).__name__} cannot be stored. Give the class a line `name = "..."`.')
        return {"model": self.name, **self._plain_values()}

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Model)
            and getattr(self, "name", type(self)) == getattr(other, "name", type(other))
            and self._plain_values() == other._plain_values()
        )

    def __hash__(self) -> int:
        return hash(tuple(value for leaf in jax.tree.leaves(self) for value in np.ravel(leaf).tolist()))

    def __repr__(self) -> str:
        values = {name: getattr(self, name) for name in (*self.parameters(), *self.static_defaults())}
        shown = {
            name: v.tolist() if isinstance(v, np.ndarray) and v.size <= 4 else v for name, v in values.items()
        }
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in shown.items())})"

    def _plain_values(self) -> dict[str, Any]:
        values = {name: np.asarray(getattr(self, name)).tolist() for name in self.parameters()}
        return values | {name: as_lists(value) for name, value in self.static_values().items()}

    @classmethod
    @functools.cache
    def _metadata(cls, key: str) -> dict[str, Any]:
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        return {field.name: field.metadata[key] for field in fields if key in field.metadata}

    def _flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        leaves = [
            (jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in self._metadata("parameter")
        ]
        return leaves, tuple(self.static_values().values())

    @classmethod
    def _unflatten(cls, static: tuple[Any, ...], leaves: Any) -> Self:
        # No validation: JAX also puts gradients, axis numbers and placeholders in this structure.
        model = object.__new__(cls)
        vars(model).update(zip(cls._metadata("parameter"), leaves, strict=True))
        vars(model).update(zip(cls.static_defaults(), static, strict=True))
        return model


def _default(field: dataclasses.Field[Any]) -> Any:
    if field.default_factory is not dataclasses.MISSING:
        return field.default_factory()
    return () if field.default is dataclasses.MISSING else field.default


def _settle_shortcuts(kind: Any) -> None:
    """Drop the inherited shortcuts to a `log_cf` that has been replaced, and give the coarse one both its names."""
    for names in (("log_lewis",), ("coarse_log_lewis", "rough_log_lewis")):
        nearest = next(vars(parent) for parent in kind.__mro__ if vars(parent).keys() & {"log_cf", *names})
        hook = next((nearest[name] for name in names if name in nearest), vars(Model)[names[0]])
        for name in names:
            if inspect.getattr_static(kind, name) is not hook:
                setattr(kind, name, hook)


def _outgrows_its_name(kind: Any) -> bool:
    """Whether a class inherits `name`, but adds a field or overrides something of the model so named."""
    owner = next((parent for parent in kind.__mro__ if "name" in vars(parent)), kind)
    added = [key for parent in kind.__mro__ if parent not in owner.__mro__ for key in vars(parent)]
    fields = [getattr(one, "__dataclass_fields__", None) for one in (kind, owner)]
    return fields[0] != fields[1] or any(hasattr(owner, key) for key in added if not key.startswith("__"))
