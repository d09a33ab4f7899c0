"""What a user can say about a file. CLI flags, form fields and study keys are all derived from this."""

import datetime
import math
import zoneinfo
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from jaxvol.checks import finite_number
from jaxvol.errors import OPTIONS, InputError, unknown_name


class Question(InputError):
    """A refusal that an option answers. `trial` is one possible answer, with which to look for further questions."""

    def __init__(self, message: str, **trial: str | float) -> None:
        super().__init__(message)
        self.trial = trial


def _number(help: str, low: float = 0.0, high: float = math.inf, *, positive: bool = False) -> Any:
    return field(default=None, metadata={"help": help, "range": (low, high), "positive": positive})


def _text(help: str, *choices: str) -> Any:
    return field(default=None, metadata={"help": help, **({"choices": choices} if choices else {})})


def flag(name: str) -> str:
    """The command-line spelling of an option, for messages."""
    return "--" + name.replace("_", "-")


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Facts that a file lacks, answers to what it leaves ambiguous, and which quotes to keep.

    Every option is a float, a string or a bool, and None leaves the matter to the file. Each field's
    metadata has `help`, and `choices` where the values are a closed set.
    """

    spot: float | None = _number("Price of the underlying.", positive=True)
    forward: float | None = _number("Forward price, for a chain with one expiry.", positive=True)
    rate: float | None = _number("Continuous interest rate: 0.05 is 5%.", -0.5, 1.0)
    dividend_yield: float | None = _number("Continuous dividend yield: 0.02 is 2%.", -1.0, 1.0)
    dividends: str | None = _text(
        "Cash dividends: a file of ex-dates and amounts, or pairs such as 2025-03-27=1.0,2025-06-26=1.0."
    )
    cash_until: float | None = _number(
        "Years up to which the dividends are cash; later ones are in proportion to the price. 2 by default."
    )
    date: str | None = _text(
        "Quote date, YYYY-MM-DD, with HH:MM if the hour matters. Picks one day of several."
    )
    expiry: str | None = _text(
        "Expiry date, YYYY-MM-DD, with HH:MM if not the close. Picks one expiry of several."
    )
    expiry_day: str | None = _text(
        "Day of expiry in a contract month, such as third-friday or last-thursday."
    )
    underlying: str | None = _text("Symbol to read from a chain, or a file of dividends, that has several.")
    option_type: str | None = _text("Type of every quote, for a file that does not say.", "call", "put")
    american: bool | None = field(
        default=None, metadata={"help": "The quotes are American: remove the early-exercise premium."}
    )

    sheet: str | None = _text("Name of the worksheet to read.")
    columns: str | None = _text("Your headers for our columns, as in 'strike=Basis,bid=Geld,ask=Brief'.")
    encoding: str | None = _text("Text encoding, such as cp1251 or gbk.")
    decimal: str | None = _text("Decimal mark of the numbers.", "point", "comma")
    date_order: str | None = _text("Order of day, month and year in the file's dates.", "dmy", "mdy", "ymd")
    call_code: str | None = _text("Value in the type column that means a call, such as 0 or 1.")
    maturity_unit: str | None = _text(
        "Unit of a numeric maturity column.", "days", "trading-days", "months", "years"
    )
    vol_unit: str | None = _text("Unit of the file's implied vols.", "decimal", "percent")
    rate_unit: str | None = _text("Unit of the file's rates and yields.", "decimal", "percent")
    price_unit: str | None = _text(
        "Prices are in the strike's currency, or in units of the underlying.", "cash", "underlying"
    )
    strike_divisor: float | None = _number("Divide the file's strikes by this, such as 1000.", positive=True)
    timezone: str | None = _text("The exchange's time zone, such as America/New_York, for zoned timestamps.")
    moneyness_of: str | None = _text("What a strike given as moneyness is divided by.", "spot", "forward")
    delta_convention: str | None = _text(
        "Meaning of the deltas that vols are quoted by. The default is spot; premium means premium-adjusted.",
        *("spot", "forward", "spot-premium", "forward-premium"),
    )
    atm_convention: str | None = _text(
        "Strike of the ATM vol among deltas. The default is delta-neutral.",
        "delta-neutral",
        "forward",
        "spot",
    )

    sides: str | None = _text(
        "Quotes to keep. A raw chain defaults to otm: the out-of-the-money side where both exist.",
        *("otm", "calls", "puts", "both"),
    )
    whole_market: bool | None = field(
        default=None,
        metadata={"help": "Keep every strike, and expiries from one day on, as local vol does by default."},
    )
    min_days: float | None = _number("Shortest maturity to keep, in days. A raw chain defaults to 7.")
    max_days: float | None = _number("Longest maturity to keep, in days.", positive=True)
    min_moneyness: float | None = _number("Lowest strike / forward to keep.")
    max_moneyness: float | None = _number("Highest strike / forward to keep.", positive=True)
    max_distance: float | None = _number("Largest |spot - strike| / strike to keep.", positive=True)
    min_delta: float | None = _number(
        "Smallest out-of-the-money delta to keep. A raw chain with no strike window defaults to 0.02.",
        high=0.5,
    )
    min_price: float | None = _number("Lowest mid price to keep.")
    keep_outliers: bool | None = field(
        default=None, metadata={"help": "Keep quotes that stray from, or arbitrage, their neighbours."}
    )

    def __post_init__(self) -> None:
        for option in fields(self):
            value = getattr(self, option.name)
            if value is not None and option.name != "dividends":
                object.__setattr__(self, option.name, _checked(option.name, value, option.metadata))
        if self.dividends is not None:  # read once and kept as text, so that the options stand alone
            from jaxvol.market.parse.dividends import as_text, read_dividends

            paid = read_dividends(self.dividends, self.date_order, self.decimal, self.underlying)
            object.__setattr__(self, "dividends", as_text(paid.items()))
        for low, high in (("min_days", "max_days"), ("min_moneyness", "max_moneyness")):
            bounds = getattr(self, low), getattr(self, high)
            if None not in bounds and bounds[0] > bounds[1]:
                raise InputError(f"{flag(low)} {bounds[0]:g} is above {flag(high)} {bounds[1]:g}. Swap them.")
        self.column_map()

    @classmethod
    def from_dict(cls, options: Mapping[str, Any]) -> "ReadOptions":
        """Build options from names that a user typed, suggesting the nearest for a misspelt one."""
        known = [option.name for option in fields(cls)]
        for name in options:
            if name not in known:
                raise unknown_name("reading option", name, known)
        return cls(**options)

    def for_model(self, name: str) -> "ReadOptions":
        """The options with which to read the quotes for this model. A local vol needs the whole market."""
        is_surface = "local-vol" in map(str.strip, name.split("+"))
        return replace(self, whole_market=True) if is_surface and self.whole_market is None else self

    def to_dict(self) -> dict[str, Any]:
        """The options that were set, ready for JSON."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def column_map(self) -> dict[str, str]:
        """`columns` as our name -> the file's header."""
        mapping: dict[str, str] = {}
        for part in self.columns.split(",") if self.columns else ():
            ours, equals, theirs = part.partition("=")
            if equals:
                mapping[ours.strip().lower().replace("-", "_")] = theirs.strip()
            elif mapping:  # the comma was part of a header
                mapping[next(reversed(mapping))] += "," + part.rstrip()
            else:
                raise InputError(f"Cannot read --columns {self.columns!r}. Write it as 'strike=K,bid=Geld'.")
        return mapping


for _option in fields(ReadOptions):
    OPTIONS[_option.name] = ("True",) if _option.type == bool | None else _option.metadata.get("choices", ())


def _checked(name: str, value: Any, metadata: Mapping[str, Any]) -> Any:
    if "range" in metadata:
        low, high = metadata["range"]
        if metadata["positive"] and (number := finite_number(flag(name), value)) <= 0:
            raise InputError(f"{flag(name)} must be above zero, not {number:g}.")
        return finite_number(
            flag(name), value, low, high, remedy="Give it as a decimal: 0.05 is 5%." * (high < math.inf)
        )
    if name in ("american", "keep_outliers", "whole_market"):
        if value not in (True, False):
            raise InputError(f"{flag(name)} must be true or false, not {value!r}.")
        return bool(value)
    if name in ("date", "expiry"):
        return _checked_date(name, value)
    if name == "columns" and isinstance(value, Mapping):
        return ",".join(f"{ours}={theirs}" for ours, theirs in value.items())
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise InputError(f"{flag(name)} must be text, not {value!r}.")
    if name == "timezone":
        try:
            zoneinfo.ZoneInfo(str(value))
        except (KeyError, ValueError, OSError):
            raise InputError(
                f"--timezone {value!r} is unknown. Use a name such as America/New_York."
            ) from None
    if "choices" not in metadata:
        return str(value)
    choice = str(value).strip().lower()
    choice = {".": "point", ",": "comma"}.get(choice, choice)
    if choice not in metadata["choices"]:
        raise unknown_name(flag(name), value, metadata["choices"])
    return choice


def _checked_date(name: str, value: Any) -> str:
    """In ISO 8601, with the time of day if one is meant."""
    try:
        moment = datetime.datetime.fromisoformat(str(value).strip())
    except ValueError:
        raise InputError(
            f"{flag(name)} {value!r} is not a date. Write it as YYYY-MM-DD, or YYYY-MM-DD HH:MM."
        ) from None
    is_day = moment.time() == datetime.time() and not (isinstance(value, str) and moment.tzinfo)
    return moment.date().isoformat() if is_day else moment.isoformat(" ", "seconds")
