"""What every model is: an immutable pytree of parameters with a characteristic function."""

import dataclasses
import functools
import itertools
import types
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvol.errors import InputError, unknown_name
from jaxvol.models.parameters import Parameter, static_value
from jaxvol.transforms.dynamics import Dynamics

MODELS: dict[str, type["Model"]] = {}


class Held(NamedTuple):
    """Parameters that a fit fixes by default. With several `choices` it tries each and keeps the best.

    A key is a parameter's name, or one element of it such as "sigma[1]". All the elements of a parameter
    in `tied` share one fitted value. Bounds or a fixed value for a single element untie it.
    """

    choices: tuple[dict[str, Any], ...]
    reason: str
    tied: tuple[str, ...] = ()


class _ParameterTable:
    """`parameters()`: the numeric fields, in the order of the pytree's leaves.

    A model gives their shapes under its own static fields, and a class under those passed by keyword.
    """

    def __get__(self, model: "Model | None", kind: Any) -> Callable[..., dict[str, Parameter]]:
        return functools.partial(_parameters, kind, **({} if model is None else model.static_values()))


@functools.lru_cache(maxsize=1024)
def _parameters(kind: Any, **static: Any) -> dict[str, Parameter]:
    fields = types.SimpleNamespace(**kind.static_defaults() | static)
    return {
        name: dataclasses.replace(spec, shape=tuple(n(fields) if callable(n) else n for n in spec.shape))
        for name, spec in kind._metadata("parameter").items()
    }


@dataclass_transform(frozen_default=True, kw_only_default=True, eq_default=False)
class Model:
    """Base of all models. A subclass becomes a frozen, keyword-only dataclass and a pytree.

    It declares its parameters and `name`, and writes `log_cf` and `dynamics`; the other hooks have
    defaults. Methods take one parameter set, and `jax.vmap` makes them take a population.
    """

    name: ClassVar[str]
    #: The simpler model inside this one, whose fit `from_inner` turns into a starting point.
    inner: ClassVar[type["Model"] | None] = None
    #: Frequencies per expiry in `ChainPricer`: 96, or 48 for a very smooth transform.
    grid_nodes: ClassVar[int] = 96
    #: Parameters whose first axis runs over factors that can change places without changing a price.
    interchangeable: ClassVar[tuple[str, ...]] = ()
    parameters: ClassVar[_ParameterTable] = _ParameterTable()

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, frozen=True, kw_only=True, eq=False, repr=False)
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten_with_keys, cls._unflatten)
        if "name" in vars(cls):
            MODELS[cls.name] = cls
        for written, other in itertools.permutations(("coarse_log_lewis", "rough_log_lewis")):
            if written in vars(cls) and other not in vars(cls):
                setattr(cls, other, vars(cls)[written])

    def __post_init__(self) -> None:
        for name, value in self.static_values().items():
            object.__setattr__(self, name, static_value(name, value))
        for name, parameter in self.parameters().items():
            object.__setattr__(self, name, parameter.checked(name, getattr(self, name)))
        for name, choices in self.options().items():
            if getattr(self, name) not in choices:
                raise unknown_name(name, getattr(self, name), choices)

    def log_cf(self, u: Array, maturity: Array) -> Array:
        """ln `cf`, for complex `u` and real `maturity` that broadcast. Best if continuous in `u`."""
        raise NotImplementedError

    def dynamics(self) -> Dynamics:
        """The stochastic differential equations that the transform solves."""
        raise InputError(
            f"This needs the dynamics of {type(self).__name__}. Give the class a `dynamics` method."
        )

    def cf(self, u: ArrayLike, maturity: ArrayLike) -> Array:
        """E exp(iu ln(S_T / F_T)) for complex `u`, with the maturity in years."""
        return jnp.exp(self.log_cf(jnp.asarray(u) + 0j, jnp.asarray(maturity) * 1.0))

    def log_lewis(self, w: Array, maturity: Array) -> tuple[Array, Array]:
        """Real and imaginary parts of `log_cf(w − i/2)` for real `w`: the line that the pricers use."""
        exponent = self.log_cf(w - 0.5j, maturity)
        return exponent.real, exponent.imag

    def coarse_log_lewis(self, w: Array, maturity: Array) -> tuple[Array, Array]:
        """A cheaper approximation of `log_lewis`, on which a fit searches before it corrects itself."""
        return self.log_lewis(w, maturity)

    rough_log_lewis = coarse_log_lewis  # its first name, which a subclass may still write or call

    def transform_error(self, maturity: Array) -> Array:
        """Estimated price error, as a fraction of the forward, of a transform that is solved numerically."""
        return jnp.zeros_like(maturity)

    def revival(self, w: Array, maturity: Array) -> tuple[ArrayLike, ArrayLike]:
        """For a modulus that dips and recovers: how far its log may rise beyond `w`, and a step in `w`
        short enough not to miss a peak."""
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
        """The discounted call price of a model without a transform."""
        raise NotImplementedError

    def feller_sides(self) -> tuple[Array, Array] | None:
        """2κθ and σ² of each square-root factor and regime, or None if the model has no such factor."""
        factors = [factor for factor in self.dynamics().factors if factor.power == 0.5]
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
        """What a fit fixes by default because prices cannot identify it, given the static fields."""
        return None

    @classmethod
    def from_inner(cls, model: Any) -> Self:
        """This model with the prices of `model`, an instance of `inner`, and with its `held` values."""
        raise NotImplementedError

    @classmethod
    def static_for(cls, maturities: np.ndarray) -> dict[str, Any]:
        """Static fields that suit a chain with these sorted maturities, for a fit that is not given them."""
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
        """A copy with some parameters changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def to_dict(self) -> dict[str, Any]:
        """The JSON form, which `model_from_dict` reads."""
        values = {name: np.asarray(getattr(self, name)).tolist() for name in self.parameters()}
        return {
            "model": self.name,
            **values,
            **{name: _as_lists(value) for name, value in self.static_values().items()},
        }

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(
            (self.name, *(value for leaf in jax.tree.leaves(self) for value in np.ravel(leaf).tolist()))
        )

    def __repr__(self) -> str:
        values = {name: getattr(self, name) for name in (*self.parameters(), *self.static_defaults())}
        shown = {
            name: v.tolist() if isinstance(v, np.ndarray) and v.size <= 4 else v for name, v in values.items()
        }
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in shown.items())})"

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


def _as_lists(value: Any) -> Any:
    return [_as_lists(item) for item in value] if isinstance(value, tuple) else value
