"""What every model is: an immutable pytree of parameters with a characteristic function."""

from __future__ import annotations

import dataclasses
import inspect
import math
import weakref
from typing import Any, ClassVar, Protocol, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvol.errors import InputError
from jaxvol.models import from_dynamics
from jaxvol.models.dynamics import Dynamics, as_pieces
from jaxvol.models.fields import Fields, OnClassOrModel
from jaxvol.models.parameters import Held as Held
from jaxvol.models.search_effort import SearchEffort
from jaxvol.runtime.process import with_default_settings

MODELS: dict[str, type[Model]] = {}
#: Classes that had no name of their own when they were made. cloudpickle gives a class its name afterwards.
NAMELESS: weakref.WeakSet[type[Model]] = weakref.WeakSet()
#: The two names of the coarse transform, and the hooks that describe it, which are dropped whenever it is.
_COARSE = "coarse_log_lewis", "rough_log_lewis"
_WITH_COARSE = "_finer_log_lewis", "_guard_log_lewis", "_slope_error", "_is_slow"


def _is_costly(kind: type[Model], model: Model | None) -> bool:
    """Whether the transform is solved numerically, so that a fit should search more sparingly."""
    held = kind.model_fields() if model is None else model.submodels()
    return kind.transform_error is not Model.transform_error or any(m.is_costly() for m in held.values())


class Transform(Protocol):
    """All that Lewis's inversion needs: a pytree with these members of a `Model`. A future return is one too."""

    @property
    def can_rebound(self) -> bool: ...
    @property
    def has_transform(self) -> bool: ...
    def is_valid(self) -> Array: ...
    def log_lewis(self, w: Array, maturity: Array) -> tuple[Array, Array]: ...
    def revival(self, w: Array, maturity: Array) -> tuple[ArrayLike, ArrayLike]: ...
    def transform_error(self, maturity: Array) -> Array: ...


@dataclass_transform(frozen_default=True, kw_only_default=True, eq_default=False)
class Model(Fields):
    """Base of all models. A subclass becomes a frozen, keyword-only dataclass and a pytree.

    It declares `name` and its parameters, and writes `dynamics`, from which its transform follows. A model
    that `Dynamics` cannot describe writes `log_cf` instead. The other hooks have defaults.
    A field may hold another model, whose parameters then count as "field.kappa" and so on.
    Any other field is static: compiled code is specialised to its value.
    Methods take one parameter set, and `jax.vmap` makes them take a population.

    Example:
        >>> import jaxvol
        >>> from jaxvol.models.dynamics import Dynamics
        >>> from jaxvol.models.parameters import V0
        >>> class Flat(jaxvol.Model):
        ...     name = "flat"
        ...     variance: float = V0.field()
        ...     def dynamics(self):
        ...         return Dynamics(constant_variance=self.variance)
        >>> print(f"{jaxvol.price(Flat(variance=0.04), spot=100.0, strike=100.0, maturity=0.5):.4f}")
        5.6372
    """

    name: ClassVar[str]
    #: The simpler model inside this one, whose fit `from_inner` turns into a starting point.
    inner: ClassVar[type[Model] | None] = None
    #: How hard a fit searches by default. With None it is cautious, as it is for a subclass that adds parameters.
    search_effort: ClassVar[SearchEffort | None] = None
    #: Frequencies per expiry in `ChainPricer`: 96, or 48 for a very smooth transform.
    grid_nodes: ClassVar[int] = 96
    #: Parameters whose first axis runs over factors that can change places without changing a price.
    interchangeable: ClassVar[tuple[str, ...]] = ()
    #: Whether a fit keeps humps out of the modulus of a formula that `can_rebound`.
    _limits_humps: ClassVar[bool] = False
    #: False for a paper's formula that takes the expectation over the regimes as if their order did not matter.
    _keeps_time_order: ClassVar[bool] = True
    is_costly = OnClassOrModel(_is_costly)

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, frozen=True, kw_only=True, eq=False, repr=False)
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten_with_keys, cls._unflatten)
        if _needs_a_transform(cls):
            _follow_dynamics(cls)
        _settle_shortcuts(cls)
        if "name" not in vars(cls):
            NAMELESS.add(cls)
        if not isinstance(getattr(cls, "name", None), str):  # a part takes its name from the model inside it
            return
        if _outgrows_its_name(cls):  # otherwise its JSON would be read back as the parent, with other prices
            cls.name = f"{cls.name}.{cls.__name__.lower()}"
        # A program's own model keeps its name when a built-in one of that name is imported later.
        if "name" in vars(cls) and not (cls.name in MODELS and cls.__module__.startswith("jaxvol.")):
            MODELS[cls.name] = cls

    def log_cf(self, u: Array, maturity: Array) -> Array:
        """The logarithm of `cf`, which should if possible be continuous in `u`. It follows from `dynamics`
        unless the class writes it.

        Args:
            u: Complex frequencies, per unit of log price.
            maturity: Years, broadcast against the frequencies.

        Returns:
            ln E exp(iu ln(S_T/F_T)), where F_T is the forward.

        Raises:
            InputError: If the class writes neither method, or its dynamics are not affine.
        """
        raise InputError(
            f"{type(self).__name__} has no transform. Give the class a `dynamics` or a `log_cf` method."
        )

    @property
    def has_log_cf(self) -> bool:
        """Whether `log_cf` works. It does not for a model that only states dynamics which are not affine."""
        is_written = self.has_transform and type(self).log_cf is not Model.log_cf
        return is_written and all(model.has_log_cf for model in self.submodels().values())

    def dynamics(self) -> Dynamics:
        """The model's stochastic differential equations, for its transform, simulation, swaps and contracts.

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
        """The expected integral of the variance, for a continuously sampled variance swap.

        Only a model with no jumps and no `dynamics` needs to write it.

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

    def refuse_inherited(self, hook: str) -> None:
        """Raise if the class replaces `log_cf` but inherits `hook`, which then describes another model.

        Args:
            hook: "dynamics" or "integrated_variance".

        Raises:
            InputError: In that case.
        """
        family, owner, writer = type(self).__mro__, _writer(type(self), hook), _writer(type(self), "log_cf")
        if owner is not Model and family.index(writer) < family.index(owner):
            raise InputError(
                f"{writer.__name__} replaces `log_cf` but inherits `{hook}` from {owner.__name__}, so this would "
                f"be {owner.__name__}'s result. Write its own `{hook}` method. If the new `log_cf` is only another "
                f"formula for the same model, add the line `{hook} = {owner.__name__}.{hook}` to the class."
            )

    @with_default_settings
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

    def _finer_log_lewis(self, w: Array, maturity: Array) -> tuple[Array, Array]:
        """The approximation from which a fit's last stage first takes its derivatives."""
        return self.coarse_log_lewis(w, maturity)

    def _guard_log_lewis(self, w: Array, maturity: Array) -> tuple[Array, Array]:
        """The approximation in which a fit's search looks for a modulus that diverges."""
        return self.coarse_log_lewis(w, maturity)

    def _slope_error(self) -> float:
        """The error in price, as a share of the forward, that a fit's approximate derivatives can cause.

        For a user's model it is not known.
        """
        return math.inf

    @classmethod
    def _is_slow(cls) -> bool:
        """Whether the exact transform is slow enough for the class to have written a coarse one."""
        return cls.coarse_log_lewis is not Model.coarse_log_lewis

    def transform_error(self, maturity: Array) -> Array:
        """The price error of a transform that is solved numerically, which `price_with_error` adds to its own.

        Args:
            maturity: Years.

        Returns:
            An estimate at each maturity, as a fraction of the forward.
        """
        return sum((m.transform_error(maturity) for m in self.submodels().values()), jnp.zeros_like(maturity))

    def revival(self, w: Array, maturity: Array) -> tuple[ArrayLike, ArrayLike]:
        """How far the modulus |cf| may recover after a dip, so that a pricer does not stop integrating in one.

        A true characteristic function does this when its distribution is nearly a lattice, as with many jumps
        of almost one size. The later peaks are part of the price. `can_rebound` is a different case.

        Args:
            w: Real frequencies, per unit of log price.
            maturity: Years, broadcast against the frequencies.

        Returns:
            How far the log of the modulus may rise beyond `w`, and a step in `w` too short to miss a peak.
        """
        rise: ArrayLike = 0.0
        step: ArrayLike = jnp.inf
        for more, shorter in (model.revival(w, maturity) for model in self.submodels().values()):
            rise, step = jnp.add(rise, more), jnp.minimum(step, shorter)
        return rise, step

    @property
    def can_rebound(self) -> bool:
        """Whether the modulus |cf| can fall and then diverge at high frequencies.

        No true characteristic function does, but a formula that lets variance go negative can. Pricers then
        integrate only up to the lowest point, and count the rest as error.
        """
        return any(model.can_rebound for model in self.submodels().values())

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
        core = from_dynamics.tidied(self, self.dynamics()).core
        factors = [pieces.factor for pieces in as_pieces(core) if pieces.factor.power == 0.5]
        sides = [jnp.broadcast_arrays(2 * f.kappa * f.theta, f.sigma**2) for f in factors]
        if not sides:
            return None
        two_kappa_theta, sigma_squared = (
            jnp.concatenate([jnp.ravel(part) for part in side]) for side in zip(*sides, strict=True)
        )
        return two_kappa_theta, sigma_squared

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
        """An instance of this model with the same prices as a simpler one, and with its own `held` values.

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
        return jnp.concatenate([jnp.zeros(0), *(m.regularisation() for m in self.submodels().values())])

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed.

        Args:
            **changes: New values by the field's name, or by the name of a held model's parameter.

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
        for field, model in self.submodels().items():
            prefix = self._prefix(field)
            names = [name for name in changes if name.startswith(prefix) and name not in vars(self)]
            if names:
                inner = {name.removeprefix(prefix): changes.pop(name) for name in names}
                changes[field] = changes.get(field, model).replace(**inner)
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def to_dict(self) -> dict[str, Any]:
        """The JSON form, which `model_from_dict` reads.

        Returns:
            The model's name under "model", and each field as a number, text or list. Those of a held model
            are "field.model", "field.kappa" and so on.

        Raises:
            InputError: If the class has no `name`.

        Example:
            >>> import jaxvol
            >>> jaxvol.BlackScholes(sigma=0.2).to_dict()
            {'model': 'black-scholes', 'sigma': 0.2}
        """
        for model in self.submodels().values():
            model.to_dict()  # raises if that one has no name
        if not hasattr(self, "name"):
            raise InputError(f'{type(self).__name__} cannot be stored. Give the class a line `name = "..."`.')
        return {"model": self.name, **self._plain_values()}


def _writer(kind: type, hook: str) -> type:
    """The class from which `kind` takes a hook."""
    return next(parent for parent in kind.__mro__ if hook in vars(parent))


def _needs_a_transform(kind: Any) -> bool:
    """Whether a class has no `log_cf` for its dynamics: it has none at all, or inherits one for other dynamics."""
    family = kind.__mro__
    since_written = family[: family.index(_writer(kind, "log_cf")) + 1]
    # `Model` itself is among these if no class wrote a `log_cf`, and its placeholder counts as other dynamics.
    return len({vars(parent)["dynamics"] for parent in since_written if "dynamics" in vars(parent)}) > 1


def _follow_dynamics(kind: Any) -> None:
    """Give a class the transform of its `dynamics`, in each hook that was not written for this class.

    The hooks use this class's dynamics even when a subclass calls them, so that `super().log_cf` there is
    still the parent's.
    """

    def is_own(hook: str) -> bool:
        writer: Any = _writer(kind, hook)
        is_for_another_model = any(
            getattr(writer, name, vars(Model)[name]) is not vars(Model)[name]
            for name in ("dynamics", "log_cf")
        )
        return writer is kind or not (writer in Model.__mro__ or is_for_another_model)

    hooks = from_dynamics.hooks(lambda model: kind.dynamics(model)) | {"grid_nodes": Model.grid_nodes}
    if any(map(is_own, _COARSE)):
        hooks = {name: hook for name, hook in hooks.items() if name not in (*_COARSE, *_WITH_COARSE)}
    if kind.__module__.startswith(
        "jaxvol."
    ):  # the domains of their parameters already keep the dynamics valid
        del hooks["is_valid"]
    for name in [name for name in hooks if not is_own(name)]:
        setattr(kind, name, hooks[name])
    kind.dynamics = kind.dynamics  # even from a mixin, it now belongs with this `log_cf`


def _settle_shortcuts(kind: Any) -> None:
    """If `log_cf` has been replaced, drop the inherited fast forms of it, such as `log_lewis`.

    Also make the coarse transform available under both its names.
    """
    for names, sources in (
        (("log_lewis",), ()),
        (("has_log_cf",), ()),
        (_COARSE, ()),
        *(((name,), _COARSE) for name in _WITH_COARSE),
    ):
        replaced = {"log_cf", *names, *sources}
        nearest = next(vars(parent) for parent in kind.__mro__ if vars(parent).keys() & replaced)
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
