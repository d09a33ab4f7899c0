"""What every contract is: a frozen pytree of checked terms, each of which says what kind of thing it holds."""

from __future__ import annotations

import dataclasses
import datetime
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax import Array

from jaxvol import checks
from jaxvol.errors import InputError, unknown_name
from jaxvol.inputs.arguments import (
    any_traced,
    boolean_array,
    common_shape,
    increasing_times,
    is_traced,
    namespace,
    real_array,
    refuse_where,
    warn,
    years_array,
)
from jaxvol.runtime.process import with_default_settings

#: The most dates in one list. Memory and time grow in proportion to them.
MOST_DATES = 16_384
#: The contracts that a file or a request can name, by their `style`.
STYLES: dict[str, type[Contract]] = {}
#: Terms of these kinds hold one value for each contract in a batch, and broadcast. The others are shared.
BROADCAST = ("level", "number", "flag", "time")
_KINDS = (*BROADCAST, "dates", "past")
_REQUIRED: Any = inspect.Parameter.empty
C = TypeVar("C", bound="Contract")


class Term(NamedTuple):
    """What a contract's field holds. A file's columns and the service's schema are made from these."""

    kind: str
    about: str
    default: Any
    least: float | None
    choices: tuple[str, ...]

    @property
    def is_required(self) -> bool:
        return self.default is _REQUIRED


def term(
    kind: str | tuple[str, ...], about: str = "", *, default: Any = _REQUIRED, least: float | None = None
) -> Any:
    """Declare one of a contract's terms.

    Args:
        kind: "level" for a price, or a multiple of one; "number" for any other amount; "flag" for True or False;
            "time" for one date; "dates" for a list of them; "past" for the prices at fixings that have happened;
            or a tuple of the words that the term may be.
        about: What it means, for the service's schema.
        default: Its value if it is left out. With None, the term may be None.
        least: The least value of a level or a number. Without it, a level must be above 0.

    Returns:
        A field for a subclass of `Contract`.

    Raises:
        InputError: If the kind is unknown.

    Example:
        >>> from jaxvol.contracts import Contract, term
        >>> class Forward(Contract):
        ...     strike = term("level")
        ...     maturity = term("time")
        ...     def payoff(self, prices):
        ...         return prices[-1] - self.strike
        >>> Forward(strike=95, maturity=0.5)
        Forward(strike=95.0, maturity=0.5)
    """
    if isinstance(kind, tuple):
        return Term("choice", about, default, None, kind)
    if kind not in _KINDS:
        raise unknown_name("kind of term", kind, _KINDS)
    return Term(kind, about, None if kind == "past" else default, least, ())


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Dates:
    """Calendar dates as ISO text, which a fit turns into years."""

    texts: tuple[str, ...]
    shape: tuple[int, ...]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.texts, object).reshape(self.shape)

    def days(self) -> np.ndarray:
        return np.array([text[:10] for text in self.texts], "M8[D]").reshape(self.shape)

    def tolist(self) -> Any:
        return np.asarray(self).tolist()


class Contract:
    """The base of every contract. A subclass declares its terms with `term`, and writes `payoff`.

    A contract is a frozen pytree. Its levels, numbers, flags and single times broadcast, so one object can hold a
    whole batch. Times are years from today. For `fit.value` they may be dates, with `expiry` in place of `maturity`.

    Args:
        terms: Each by its name.

    Raises:
        InputError: If a term is missing, unknown, out of range or out of order.

    Example:
        >>> from jaxvol.contracts import European
        >>> European(strike=[90, 100], expiry="2025-12-19").replace(is_call=False)
        European(strike=[90.0, 100.0], maturity='2025-12-19', is_call=False)
    """

    #: Its name in a file's column `style`. A class without one cannot be read from a file.
    style: ClassVar[str]
    terms: ClassVar[dict[str, Term]] = {}

    def __init_subclass__(cls) -> None:
        own = {name: value for name, value in vars(cls).items() if isinstance(value, Term)}
        cls.terms = cls.terms | own
        for name in own:
            delattr(cls, name)
        cls.__signature__ = _signature(cls.terms)  # type: ignore[attr-defined]
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)
        if "style" in vars(cls):
            if STYLES.get(cls.style, cls).__module__.startswith("jaxvol.") and cls.style in STYLES:
                raise InputError(f"The style {cls.style!r} is built in. Give {cls.__name__} another.")
            STYLES[cls.style] = cls

    @with_default_settings
    def __init__(self, **terms: Any) -> None:
        label = type(self).__name__
        if "maturity" in self.terms and (expiry := terms.pop("expiry", None)) is not None:
            if terms.get("maturity") is not None:
                raise InputError("Give either maturity= in years, or expiry= as a date.")
            terms["maturity"] = _dates("expiry", expiry)
        if extra := sorted(terms.keys() - self.terms.keys()):
            raise InputError(f"{label} takes no {extra[0]}. Its terms are {', '.join(self.terms)}.")
        for name, kind in self.terms.items():
            if (given := terms.get(name)) is None and kind.is_required:
                lack = f"{label} needs its {name}{' or expiry' * (name == 'maturity')}."
                raise InputError(f"{name} must be given, and is None. {lack}" if name in terms else lack)
            given = kind.default if given is None else given
            vars(self)[name] = None if given is None else _checked(name, kind, given)
        self._check()

    def payoff(self, prices: Array) -> Array:
        """What one contract pays on one path. Writing this is all that simulation needs.

        Args:
            prices: The underlying's price at each of the contract's dates, in order, after any `past` prices.

        Returns:
            One amount, which is paid on the last date. Or an amount for each price, which is paid on its date.
        """
        raise NotImplementedError

    def rules(self) -> Iterator[tuple[Any, str]]:
        """Check the terms against each other.

        For each rule, yield a mask that is true where it is broken, and a message with the cause and the
        remedy.
        """
        yield from ()

    def replace(self, **terms: Any) -> Self:
        """The same contract with some terms changed.

        Args:
            terms: Each by its name.

        Returns:
            A new contract, checked as any other.
        """
        kept = {name: x for name, x in vars(self).items() if name != "maturity" or "expiry" not in terms}
        return type(self)(**kept | terms)

    def _check(self) -> None:
        common_shape(terms_of(self, *BROADCAST))
        dated = dated_terms(self)
        # Dates are compared by their day. Where other terms are in years, the check waits for a fit.
        is_mixed = len(dated) < len(terms_of(self, "time", "dates"))
        counted = {name: x.days().astype(float) + (np.nan if is_mixed else 0) for name, x in dated.items()}
        for is_broken, message in unchecked(self, **counted).rules():
            if not is_traced(is_broken) and np.any(is_broken):
                raise InputError(message)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        """Split a contract into pytree leaves and static data.

        Words are static. So is a single Python flag, because `jax.grad` would refuse a contract with a
        boolean leaf.
        """
        flags = terms_of(self, "flag").items()
        static = terms_of(self, "choice") | {
            name: bool(x)
            for name, x in flags
            if isinstance(x, np.ndarray | np.bool_) and x.dtype == bool and not x.ndim
        }
        keyed = [(jax.tree_util.GetAttrKey(x), getattr(self, x)) for x in self.terms if x not in static]
        return keyed, tuple(static.items())

    @classmethod
    def _unflatten(cls, static: Any, values: Any) -> Self:
        contract = object.__new__(cls)
        given = {name: np.asarray(x) if isinstance(x, bool) else x for name, x in static}
        vars(contract).update(zip((x for x in cls.terms if x not in given), values, strict=True), **given)
        return contract

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"{type(self).__name__} has no {name}")

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError("A contract cannot be changed. Use contract.replace(...).")

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._plain() == other._plain()

    def __hash__(self) -> int:
        return hash((type(self), repr(self)))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={x!r}' for name, x in self._plain().items())})"

    def _plain(self) -> dict[str, Any]:
        given = {name: x for name in self.terms if (x := getattr(self, name)) is not None}
        return {
            name: x.tolist() if hasattr(x, "tolist") and not is_traced(x) else x for name, x in given.items()
        }


def terms_of(contract: Contract, *kinds: str) -> dict[str, Any]:
    """The contract's terms of these kinds, leaving out any that are None."""
    named = (name for name, each in contract.terms.items() if each.kind in kinds)
    return {name: value for name in named if (value := getattr(contract, name)) is not None}


def unchecked(contract: C, **terms: Any) -> C:
    """`contract.replace` without its checks, for values that are known to be valid, or placeholders."""
    changed = object.__new__(type(contract))
    vars(changed).update(vars(contract), **terms)
    return changed


def all_times(contract: Contract) -> Any:
    """Every time in the contract's terms, in order."""
    times = terms_of(contract, "time", "dates").values()
    xp = namespace(*times)
    return xp.sort(xp.concatenate([value.reshape(-1) for value in times]))


def is_valid(contract: Contract) -> Any:
    """For each contract of a batch, whether its terms are in range. The constructor cannot check traced
    terms, and lets NaN pass.
    """
    xp = namespace(contract)
    valid = [~xp.asarray(is_broken) for is_broken, _ in contract.rules()]
    for name, value in terms_of(contract, "level", "number", "time").items():
        valid.append(~(xp.isnan(value) | _is_out_of_range(contract.terms[name], value)))
    for value in terms_of(contract, "dates").values():
        valid.append((value >= 0).all() & (xp.diff(value) >= 0).all())
    return functools.reduce(xp.logical_and, valid, np.True_)


def rolled_contract(contract: C, years: float) -> C:
    """The contract a moment later. None of its dates may fall within that moment, except today."""
    times = terms_of(contract, "time", "dates")
    return unchecked(
        contract, **{name: np.asarray(np.maximum(x - years, 0), x.dtype) for name, x in times.items()}
    )


def dated_terms(contract: Contract) -> dict[str, Dates]:
    return {name: x for name, x in terms_of(contract, "time", "dates").items() if isinstance(x, Dates)}


def in_years(contract: C, today: datetime.date | None, years_to: Callable[[np.ndarray], np.ndarray]) -> C:
    """The contract with its dates as years from `today`. `years_to` takes dates that have not passed.

    Fixings that have passed must have their prices in `past`. Other dates in a list are dropped once they pass.
    """
    if not (dated := dated_terms(contract)):
        return contract
    changes = {}
    for name, dates in dated.items():
        texts = np.asarray(dates)
        has_passed = dates.days() < np.datetime64(today or "0001-01-01", "D")
        if contract.terms[name].kind == "time" and has_passed.any():
            raise InputError(
                f"The {'expiry' if name == 'maturity' else name}, {texts[has_passed].flat[0]}, is before the "
                f"pricing date, {today}. "
                + ("Give a later one." if name == "maturity" else "Price the contract that it has become.")
            )
        if contract.terms[name].kind == "dates":
            texts = texts[_count_fixed(contract, name, dates, int(has_passed.sum()), today) :]
        changes[name] = real_array(name, years_to(texts) if texts.size else [])
    counted = unchecked(contract, **changes)
    counted._check()
    return counted


def _count_fixed(
    contract: Contract, name: str, dates: Dates, passed: int, today: datetime.date | None
) -> int:
    """How many dates of a list have passed. Today's fixing counts if its price is among the `past` ones."""
    if "maturity" not in contract.terms and passed == len(dates.texts):
        raise InputError(f"The last of the {name}, {dates.texts[-1]}, is before the pricing date, {today}.")
    if not passed or ("maturity" in contract.terms and "past" not in contract.terms):
        return passed
    known = sum(map(len, terms_of(contract, "past").values()))
    is_today_known = known == passed + 1 < len(dates.texts) and dates.texts[passed][:10] == str(today)
    if known != passed and not is_today_known:
        raise InputError(
            f"{passed} of the {name} are before the pricing date, {today}, and past has {known} prices. "
            "Give the price at each fixing that has happened."
        )
    return known


def _checked(name: str, kind: Term, given: Any) -> Any:
    if kind.kind == "choice":
        if not isinstance(given, str) or given not in kind.choices:
            raise unknown_name(f"value of {name}", given, kind.choices)
        return given
    if kind.kind == "flag":
        return boolean_array(name, given)
    if kind.kind == "past":
        return _past_prices(name, given)
    is_dated = kind.kind in ("time", "dates") and _holds_dates(given)
    if kind.kind == "dates":
        times: Any = _increasing_dates(name, given) if is_dated else increasing_times(name, given)
        is_count = name == "fixings" and not (is_dated or is_traced(times) or np.ndim(given))
        if is_count and times[0] > 1 and times[0] % 1 == 0:
            count = int(times[0])
            warn(
                f"{name}={count} is one fixing, {count} years from today. For {count} of them, pass their times, "
                f"such as np.arange(1, {count + 1}) / {count} * maturity. For the one, pass [{count}]."
            )
        if times.shape[0] > MOST_DATES:
            raise InputError(f"{name} has {times.shape[0]:,} dates. Give up to {MOST_DATES:,}.")
        return times
    if is_dated:
        return _dates(name, given)
    value = (years_array if kind.kind == "time" else real_array)(name, given)
    if not is_traced(value):
        wanted = "finite and above 0" if kind.least is None else f"finite and at least {kind.least:g}"
        if kind.kind == "time":
            wanted = "finite and at least 0 (in years)"
        elif kind.kind == "number" and kind.least is None:
            return value
        refuse_where(_is_out_of_range(kind, value), name, value, wanted)
    return value


def _is_out_of_range(kind: Term, value: Any) -> Any:
    """NaN means a missing level or number, and passes. A number with no least value may be infinite."""
    if kind.kind == "time":
        return ~((value >= 0) & (value < np.inf))
    if kind.least is not None:
        return (value < kind.least) | (value == np.inf)
    return ((value <= 0) | (value == np.inf)) & (kind.kind == "level")


def _past_prices(name: str, given: Any) -> Any:
    prices = real_array(name, given)
    if prices.ndim > 1:
        raise InputError(f"{name} must be a list of the prices already fixed, but has shape {prices.shape}.")
    if not is_traced(prices):
        refuse_where(~(np.isfinite(prices) & (prices > 0)), name, prices, "prices, finite and above 0")
    return prices.reshape(-1) if prices.size else None


def _holds_dates(given: Any) -> bool:
    if isinstance(given, Dates) or any_traced(given):
        return isinstance(given, Dates)
    array = np.asarray(given, None if hasattr(given, "dtype") else object)
    return array.dtype.kind == "M" or (
        array.dtype.kind in "OU"
        and any(isinstance(x, datetime.date | np.datetime64) or str(x)[4:5] == "-" for x in array.flat)
    )


def _dates(name: str, given: Any) -> Dates:
    def text(value: Any) -> str:
        """The calendar day, in the value's own time zone. A chain's label for morning settlement is kept."""
        written = str(value).strip()
        try:
            if not (isinstance(value, str) or checks.is_date(value)):
                raise ValueError
            return datetime.date.fromisoformat(written[:10]).isoformat() + " AM" * (written[10:] == " AM")
        except ValueError:
            raise InputError(
                f'{name} must be dates, or text such as "2025-12-19", but holds {written:.80}. '
                f"Give {'years as maturity=' if name == 'expiry' else 'dates alone, or years alone'}."
            ) from None

    array = np.asarray(given)
    return Dates(tuple(map(text, array.flat)), array.shape)


def _increasing_dates(name: str, given: Any) -> Dates:
    dates = _dates(name, given)
    if len(dates.shape) > 1:
        raise InputError(f"{name} must be a list of one or more dates, but has shape {dates.shape}.")
    dates = Dates(dates.texts, (len(dates.texts),))
    is_early = np.append(False, np.diff(dates.days()) <= np.timedelta64(0))
    refuse_where(is_early, name, np.asarray(dates), "in increasing order, without repeats")
    return dates


def _signature(terms: dict[str, Term]) -> inspect.Signature:
    defaults = {name: each.default for name, each in terms.items()}
    defaults |= {"maturity": None, "expiry": None} if "maturity" in terms else {}
    keyword = inspect.Parameter.KEYWORD_ONLY
    return inspect.Signature([inspect.Parameter(name, keyword, default=x) for name, x in defaults.items()])
