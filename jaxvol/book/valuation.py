"""Prices, implied vols and Greeks of a book under one model."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvol.book.book import NO_CONTRACT, Part, Placed
from jaxvol.book.results import Labels
from jaxvol.book.sticky import Moved, sticky_valuation
from jaxvol.contracts import Digital, European
from jaxvol.contracts import value as engines
from jaxvol.engines.european.prices import METHODS, price_with_error
from jaxvol.engines.european.sensitivities import greeks
from jaxvol.engines.job import Job, Settings
from jaxvol.engines.status import REASONS, Status
from jaxvol.errors import InputError
from jaxvol.inputs.arguments import LONGEST_MATURITY
from jaxvol.inputs.contract import Contract, all_times, in_years
from jaxvol.inputs.curve import moved_curve
from jaxvol.inputs.vanillas import NO_RATE, Contracts
from jaxvol.models.base import Model
from jaxvol.models.parameters import element_names
from jaxvol.models.passing_time import rolled
from jaxvol.numerics.black import black_implied_vol, intrinsic_value
from jaxvol.runtime.compiled import Program

GREEKS = ("delta", "gamma", "theta", "rho", "vega")
OTHERS_NOTE = (
    "A row that is not European has delta, gamma and theta, and no other Greeks. An American option's implied vol is "
    "that of its European twin under the model."
)
_COMPILED_BLOCK = 2**15  # from here on compiled implied vols repay their compilation, at one shape
_TIME_VALUE_OVER_ERROR = 10  # below this, a price says too little about its vol
_LONGEST_AMERICAN = (
    100.0  # years; a simulation's time grows with the maturity, and a longer one was meant as days
)


class Wanted(NamedTuple):
    """What to compute. Each of the `settings` applies to the rows whose engine has it."""

    settings: Settings = Settings()
    greeks: bool = False
    vols: bool = True
    sticky: str = "moneyness"
    #: The most milliseconds for a simulation that stands in where the grid fails.
    most_cost: float = math.inf
    #: Whether the prices are only to be compared with others, as in a ladder. That saves an engine some work.
    is_scenario: bool = False

    @property
    def inversion(self) -> str:
        return self.settings.method if self.settings.method in METHODS else METHODS[0]

    @property
    def is_columnar(self) -> bool:
        """Whether European rows are priced by their formula."""
        return self.settings.method in ("auto", *METHODS)


def greek_names(models: Iterable[Model]) -> list[str]:
    by_parameter = (
        f"d_{element}"
        for model in models
        for name, parameter in model.parameters().items()
        for element in element_names(name, parameter.shape)
    )
    return [*GREEKS, *dict.fromkeys(by_parameter)]


@np.errstate(all="ignore")
def value_book(
    model: Model, placed: Placed, status: Labels, wanted: Wanted, notes: list[str]
) -> dict[str, np.ndarray]:
    """`price`, `error`, `iv` and the Greeks by name. A row without a price gets its reason in `status`.

    `model` is as of the fit's own date. What the user should know is added to `notes`, once.
    """
    book, values = placed.book, dict[str, np.ndarray]()

    def keep(rows: np.ndarray, found: dict[str, np.ndarray]) -> None:
        for name, column in found.items():
            if len(rows) == book.size:
                values[name] = np.array(np.broadcast_to(column, rows.shape), float)
            else:
                values.setdefault(name, np.full(book.size, np.nan))[rows] = column

    for part in placed.parts:
        try:
            today = model_on(model, part)
            moved = Moved.of(part.fitted, wanted.sticky, book.terms is None) if wanted.greeks else None
        except InputError as error:
            status.flagger(part.rows)(True, str(error))
            continue
        is_european = book.is_european[part.rows] & wanted.is_columnar
        if len(rows := part.rows[is_european]):
            keep(rows, _europeans(today, placed, part._replace(rows=rows), status, wanted, moved))
        for rows, job in jobs(today, placed, part._replace(rows=part.rows[~is_european]), status, wanted):
            keep(rows, _others(job, status.flagger(rows), wanted, moved))
            notes += [
                doubt for doubt in engines.doubts_about(job) if not any(doubt[:20] == x[:20] for x in notes)
            ]
        if wanted.vols and book.terms is not None:
            rows = part.rows[(book.terms.style[part.rows] == "american") & (status.codes[part.rows] == 0)]
            if len(rows):
                twins = _europeans(
                    today,
                    placed,
                    part._replace(rows=rows),
                    status.copy(),
                    wanted._replace(greeks=False),
                    None,
                )
                keep(rows, {"iv": twins["iv"]})
    return {name: np.full(book.size, np.nan) for name in ("price", "error")} | values


def model_on(model: Model, part: Part) -> Model:
    """The model on the part's date."""
    return rolled(model, part.elapsed) if part.elapsed else model


def jobs(
    model: Model, placed: Placed, part: Part, status: Labels, wanted: Wanted
) -> Iterator[tuple[np.ndarray, Job]]:
    """The part's rows as batches of contracts. A row that makes none, or that no engine takes, gets a status."""
    book, rows = placed.book, part.rows[status.codes[part.rows] == 0]
    options = book.options
    if not len(rows):
        return
    batches: Iterable[tuple[np.ndarray, Contract]]
    if book.terms is None:
        batches = [(rows, European(**{name: getattr(options, name)[rows] for name in European.terms}))]
    else:
        batches = book.terms.contracts(rows, options, status)
    for rows, contract in batches:
        spot, rates = options.spot[rows], (options.rate[rows], options.dividend_yield[rows])
        market: tuple[Any, Any, Any, Any] = (
            (spot, *rates, None)
            if part.curve is None
            else (None, NO_RATE, NO_RATE, moved_curve(part.curve, spot))
        )
        try:
            contract = in_years(contract, part.today, part.years_to)
            longest = _LONGEST_AMERICAN if contract.style == "american" else LONGEST_MATURITY
            if len(rows) > 1 and ((all_times(contract)[-1] > longest) or (spot <= 0).any()):
                for half in np.array_split(rows, 2):  # to find the rows at fault
                    yield from jobs(model, placed, part._replace(rows=half), status, wanted)
                continue
            if all_times(contract)[-1] > longest:
                raise InputError(
                    f"It ends in over {longest:g} years. Give its times in years, and not in days."
                )
            job = engines.checked_job(model, contract, *market, Settings())
            yield rows, job.replace(settings=_settings_for(job, wanted), needs_delta=not wanted.is_scenario)
        except InputError as error:
            status.flagger(rows)(True, str(error))


def _settings_for(job: Job, wanted: Wanted) -> Settings:
    """Those of the book's settings that the job's engine has."""
    given = wanted.settings
    method = "auto" if wanted.is_columnar else given.method
    engine = engines.choose(job.replace(settings=Settings(method)))
    if engine is engines.FOURIER:
        return Settings(wanted.inversion if isinstance(job.contract, Digital) else method)
    if engine is engines.GRID:
        return Settings(method, given.resolution)
    return given._replace(method=method, resolution=None)


def _others(
    job: Job, flag: Callable[[Any, str], None], wanted: Wanted, moved: Moved | None
) -> dict[str, np.ndarray]:
    try:
        result = sticky_valuation(
            job, moved, most_cost=wanted.most_cost, is_padded=True, has_gamma=wanted.greeks
        )
    except InputError as error:
        flag(True, str(error))
        return {}
    result = jax.tree.map(np.asarray, result)
    for code in np.unique(result.status[result.status != 0]):
        flag(result.status == code, REASONS[Status(code)])
    found = {"price": result.price, "error": result.error}
    if not wanted.greeks:
        return found
    try:
        theta = engines.theta(job) + 0 * result.price
    except InputError:  # a user's model that changes with time, and does not say how
        theta = np.nan * result.price
    return found | {"delta": result.delta, "gamma": result.gamma, "theta": theta}


def _europeans(
    model: Model, placed: Placed, part: Part, status: Labels, wanted: Wanted, moved: Moved | None
) -> dict[str, np.ndarray]:
    book, rows, count = placed.book, part.rows, len(part.rows)
    contracts = book.options if count == book.size else Contracts._make(x[rows] for x in book.options)
    arguments: dict[str, Any] = contracts._asdict()
    if (spare := book.usual_rows - count) > 0 and book.size < book.usual_rows:
        # A file's short last chunk takes the others' length, since a new shape would be compiled for it.
        arguments = {
            name: np.append(arguments[name], np.full(spare, x)) for name, x in NO_CONTRACT._asdict().items()
        }

    def on_curve(arguments: dict[str, Any]) -> dict[str, Any]:
        if part.curve is None:
            return arguments | {"method": wanted.inversion}
        terms = {name: arguments[name] for name in European.terms}
        return terms | {"curve": moved_curve(part.curve, arguments["spot"]), "method": wanted.inversion}

    price, error, codes = (np.asarray(x)[:count] for x in price_with_error(model, **on_curve(arguments)))
    flag = status.flagger(rows)
    for code in np.unique(codes[codes != 0]):
        flag(codes == code, REASONS[Status(code)])
    flag(~np.isfinite(price), "the contract's numbers overflow")
    price = np.where(np.isfinite(price), price, np.nan).astype(float, copy=False)
    values = {"price": price, "error": error + 0 * price}
    if wanted.vols:
        forward, discount = contracts.forward_and_discount()
        time_value = price - discount * intrinsic_value(forward, contracts.strike, contracts.is_call)
        vol = _implied_vols(price / discount, forward, contracts)
        values["iv"] = np.where(time_value < _TIME_VALUE_OVER_ERROR * error, np.nan, vol)
    if not wanted.greeks:
        return values

    # `greeks` refuses a contract out of range, but passes over one that is NaN.
    for name, least in (("spot", np.finfo(float).tiny), ("strike", np.finfo(float).tiny), ("maturity", 0.0)):
        arguments[name] = np.where(arguments[name] >= least, arguments[name], np.nan)

    def greeks_under(model: Model) -> Any:
        return jax.tree.map(lambda x: np.asarray(x, float)[:count], greeks(model, **on_curve(arguments)))

    result = greeks_under(model)
    result = result if moved is None else moved.added(result, greeks_under, contracts.spot)
    values |= {name: getattr(result, name) for name in GREEKS}
    # With only a forward to go by, it stays where it is as the rate moves.
    is_on_forward = np.broadcast_to(book.is_on_forward, book.size)[rows]
    values["rho"] = np.where(is_on_forward, -contracts.maturity * result.price, values["rho"])
    for name, derivative in result.parameters.items():
        by_element = np.moveaxis(derivative, 0, -1)
        for element, index in element_names(name, by_element.shape[:-1]).items():
            values[f"d_{element}"] = by_element[index]
    return values


@np.errstate(all="ignore")
def market_vols(contracts: Contracts, prices: np.ndarray, status: Labels) -> np.ndarray:
    """Implied vols of the market's prices. Those that have none get in `status` the bound that they break."""
    forward, discount = contracts.forward_and_discount()
    price = prices / discount
    vol = _implied_vols(price, forward, contracts)
    has_none = np.isnan(vol) & (contracts.maturity > 0)
    status.flag(
        has_none & (price < intrinsic_value(forward, contracts.strike, contracts.is_call)),
        "the market price is below the lower no-arbitrage bound (the discounted intrinsic value)",
    )
    for is_side, ceiling, name in ((True, forward, "forward"), (False, contracts.strike, "strike")):
        status.flag(
            has_none & (contracts.is_call == is_side) & (price >= ceiling),
            f"the market price is at or above the upper no-arbitrage bound (the discounted {name})",
        )
    return vol


def _implied_vols(price: np.ndarray, forward: np.ndarray, contracts: Contracts) -> np.ndarray:
    quotes = (price, forward, contracts.strike, contracts.maturity, contracts.is_call)
    count = len(price)
    if count < _COMPILED_BLOCK or jax.dtypes.canonicalize_dtype(float) != np.float64:
        return black_implied_vol(*quotes)
    vols = np.empty(count)
    for start in range(0, count, _COMPILED_BLOCK):
        part = slice(first := min(start, count - _COMPILED_BLOCK), first + _COMPILED_BLOCK)
        vols[part] = _compiled_vols(None, *(column[part] for column in quotes))
    return vols


@Program
def _compiled_vols(_: None, *quotes: jax.Array) -> jax.Array:
    return black_implied_vol(*quotes)
