"""The routes that answer at once: models, prices with their Greeks, implied vols and swaps."""

import contextlib
import functools
import time
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Literal, NamedTuple, NotRequired

import anyio
import numpy as np
from fastapi import APIRouter, Request
from fastapi.responses import Response
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, with_config
from typing_extensions import TypedDict  # pydantic refuses the standard one before Python 3.12

import jaxvol
from jaxvol.book.fitted_market import FittedMarket
from jaxvol.book.reader import AMERICAN_NOTE, Book, style_of
from jaxvol.book.results import Labels
from jaxvol.book.valuation import greek_names, market_vols, value
from jaxvol.calibration.record import model_in, summary_in
from jaxvol.calibration.results.expiries import maturities_of
from jaxvol.engines.european.prices import METHODS, checked_method
from jaxvol.errors import InputError
from jaxvol.inputs.arguments import days_for_years
from jaxvol.inputs.curve import Curve
from jaxvol.inputs.vanillas import Contracts
from jaxvol.market.parse.symbols import parse_type
from jaxvol.models import describe_model, model_names
from jaxvol.models.base import Model
from jaxvol.runtime.compiled import forget_all
from jaxvol.service import limits
from jaxvol.service.work import american_pieces, pieces
from jaxvol.service.worker import holds_too_many_programs

router = APIRouter(prefix="/v1")

_HESTON = {"model": "heston", "v0": 0.04, "kappa": 1.5, "theta": 0.04, "sigma": 0.5, "rho": -0.7}
_CONTRACT = {
    "spot": 100,
    "strike": 105,
    "maturity": 0.5,
    "rate": 0.03,
    "dividend_yield": 0.01,
    "type": "call",
}


def _spelt_out(word: Any) -> Any:
    return word if word in ("call", "put") else {1.0: "call", 0.0: "put"}.get(parse_type(word), word)


def _style(word: object) -> object:
    return (style_of(word) or word) if isinstance(word, str) else word


Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Rate = Annotated[Number, Field(ge=-1, le=1, description="Continuous, as a decimal: 0.05 is 5%.")]
ModelJson = Annotated[dict[str, Any], Field(description="A model, or a whole fit.", examples=[_HESTON])]
UseCurve = Annotated[
    bool, Field(strict=True, description="Take the forwards from the fit, in place of a rate and a yield.")
]
Notes = Annotated[list[str], Field(description="What was assumed, or looks like a mistake. Absent if empty.")]
_ZERO_RATES = "A rate or a yield that is left out is taken as 0. use_curve takes the fit's own forwards."


@with_config(ConfigDict(extra="forbid"))
class Contract(TypedDict):
    spot: NotRequired[Annotated[Number, Field(description="Without it, a fit's spot and curve are used.")]]
    strike: Number
    maturity: NotRequired[Annotated[Number, Field(description="In years.")]]
    expiry: NotRequired[
        Annotated[str, Field(max_length=40, description="In place of maturity, with a fit: YYYY-MM-DD.")]
    ]
    rate: NotRequired[Rate]
    dividend_yield: NotRequired[Rate]
    type: NotRequired[Annotated[Literal["call", "put"], BeforeValidator(_spelt_out)]]


@with_config(ConfigDict(extra="forbid"))
class Option(Contract):
    style: NotRequired[Annotated[Literal["european", "american"], BeforeValidator(_style)]]


class PriceRequest(BaseModel, extra="forbid"):
    model: ModelJson
    contracts: Annotated[
        list[Option], Field(max_length=limits.CONTRACTS, fail_fast=True, examples=[[_CONTRACT]])
    ]
    method: Annotated[str, Field(description=f"One of {', '.join(METHODS)}.")] = "lewis"
    use_curve: UseCurve = False
    implied_vols: Annotated[bool, Field(strict=True, description="Add each price's implied vol.")] = False
    greeks: Annotated[bool, Field(strict=True, description="Add each price's Greeks.")] = False


Reasons = Annotated[list[str | None], Field(description="Null where all is well, and otherwise what is not.")]
Vols = Annotated[list[float | None], Field(description="Black-Scholes vols, where 0.2 is 20%, or null.")]


class Prices(BaseModel):
    prices: Annotated[
        list[float | None], Field(description="One for each contract; null where there is none.")
    ]
    reasons: Reasons
    implied_vols: Vols | None = None
    greeks: Annotated[
        dict[str, list[float | None]] | None,
        Field(description="delta, gamma, theta, rho, vega, and d_NAME for each of the model's parameters."),
    ] = None
    notes: Notes = []


@with_config(ConfigDict(extra="forbid"))
class Quote(Contract):
    price: Annotated[Number, Field(description="The option's price, in the spot's currency.")]


class VolRequest(BaseModel, extra="forbid"):
    contracts: Annotated[
        list[Quote], Field(max_length=limits.CONTRACTS, fail_fast=True, examples=[[_CONTRACT | {"price": 4}]])
    ]
    model: Annotated[dict[str, Any] | None, Field(description="A whole fit, for its curve and date.")] = None
    use_curve: UseCurve = False


class ImpliedVols(BaseModel):
    implied_vols: Vols
    reasons: Reasons
    notes: Notes = []


class SwapRequest(BaseModel, extra="forbid"):
    model: ModelJson
    maturity: Annotated[Number, Field(gt=0, le=100, description="In years.")] = 1.0
    observations: Annotated[
        int | None,
        Field(ge=1, le=limits.OBSERVATIONS, strict=True, description="Null for continuous sampling."),
    ] = 252
    rate: Rate = 0.0
    dividend_yield: Rate = 0.0
    returns: Literal["simple", "log"] = "simple"
    use_curve: UseCurve = False


class Swaps(BaseModel):
    variance_swap: Annotated[float | None, Field(description="In variance points: 400 is a vol of 20%.")]
    volatility_swap: Annotated[float | None, Field(description="In vol points, on absolute simple returns.")]
    reasons: Annotated[dict[str, str], Field(description="Why a strike is null, by its name.")]
    notes: Notes = []


def parse_model(stored: Any) -> Model:
    """The one model in a bare model's or a fit's JSON."""
    model = model_in(stored)
    if model.population_shape():
        raise InputError("The model holds several parameter sets. Send one in each request.")
    return model


@router.get("/models", summary="List the models and their parameters")
def models() -> dict[str, Any]:
    return {"format": 1, "models": [describe_model(name) for name in model_names()]}


@router.post("/price", summary="Price options, with Greeks and implied vols if asked", response_model=Prices)
async def price(body: PriceRequest, request: Request) -> Response:
    model, terms, parts = await anyio.to_thread.run_sync(_planned, body)
    lanes, count = request.app.state.lanes, len(body.contracts)
    lane = lanes.large if len(parts) > 1 else lanes.small[model.name, body.method, body.greeks]
    greeks = greek_names([model]) if body.greeks else []
    columns, reasons = {name: np.empty(count) for name in ("price", "iv", *greeks)}, np.empty(count, object)
    spent = 0.0

    def price_part(part: np.ndarray) -> float:
        start = time.monotonic()
        with _programs_bounded():
            for rows, book in terms.books(part):
                status = Labels(len(rows))
                found = value(
                    model, book, status, body.method, with_greeks=body.greeks, with_vols=body.implied_vols
                )
                reasons[rows] = _reasons(status)
                for name, values in found.items():
                    columns[name][rows] = values
        return time.monotonic() - start

    with lane.place():
        for part in parts:  # other large requests take their turns between the parts
            if spent > limits.WORK_SECONDS:
                raise InputError(
                    f"This is over the limit of {limits.WORK_SECONDS:g} s of computing. Split it."
                )
            spent += await lane.run(request, functools.partial(price_part, part))
    answer = Prices.model_construct(
        prices=columns["price"].tolist(),
        reasons=reasons.tolist(),
        implied_vols=columns["iv"].tolist() if body.implied_vols else None,
        greeks={name: columns[name].tolist() for name in greeks} or None,
        notes=terms.notes,
    )
    return _json(answer)


@router.post("/implied-vols", summary="Implied vols of European options' prices", response_model=ImpliedVols)
async def implied_vols(body: VolRequest, request: Request) -> Response:
    def solve() -> ImpliedVols:
        terms, status = _terms(body), Labels(len(body.contracts))
        contracts = terms.contracts
        is_valid = (contracts.spot > 0) & (contracts.strike > 0) & (contracts.maturity > 0)
        status.flag(~is_valid, "spot, strike and maturity must be above 0")
        vols = market_vols(contracts, np.array([quote["price"] for quote in body.contracts], float), status)
        status.flag(~np.isfinite(vols), "the contract's numbers overflow")
        vols = np.where(status.codes > 0, np.nan, vols)
        return ImpliedVols.model_construct(
            implied_vols=vols.tolist(), reasons=_reasons(status).tolist(), notes=terms.notes
        )

    with (lane := request.app.state.lanes.small["implied vols"]).place():
        return _json(await lane.run(request, solve))


@router.post("/swaps", summary="Fair strikes of a variance swap and a volatility swap", response_model=Swaps)
async def swaps(body: SwapRequest, request: Request) -> Response:
    model, lanes = await anyio.to_thread.run_sync(parse_model, body.model), request.app.state.lanes
    is_large = (body.observations or 0) > limits.SMALL_OBSERVATIONS
    lane = lanes.large if is_large else lanes.small[model.name, "swaps"]
    with lane.place():
        return _json(await lane.run(request, lambda: _swaps(model, body)))


def _json(answer: BaseModel) -> Response:
    """NaN becomes null."""
    return Response(answer.model_dump_json(exclude_defaults=True), media_type="application/json")


@contextlib.contextmanager
def _programs_bounded() -> Iterator[None]:
    try:
        yield
    finally:
        if holds_too_many_programs():
            forget_all()


class _Terms(NamedTuple):
    """A request's contracts, with all that they left out filled in."""

    contracts: Contracts
    curve: Curve | None
    is_on_curve: np.ndarray  # where the curve alone gave the rate and the yield
    is_american: np.ndarray
    has_dividends_as_yield: np.ndarray
    notes: list[str]

    def books(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, Book]]:
        """These rows as one book on the curve, whose slope is part of theta, and one off it."""
        for curve, some in (
            (self.curve, rows[self.is_on_curve[rows]]),
            (None, rows[~self.is_on_curve[rows]]),
        ):
            if len(some):
                flags = {
                    name: getattr(self, name)[some] for name in ("is_american", "has_dividends_as_yield")
                }
                yield some, Book(Contracts._make(field[some] for field in self.contracts), curve, **flags)


def _planned(body: PriceRequest) -> tuple[Model, _Terms, list[np.ndarray]]:
    model, method, terms = parse_model(body.model), checked_method(body.method), _terms(body)
    maturity, european = terms.contracts.maturity, np.flatnonzero(~terms.is_american)
    parts = [european[part] for part in pieces(model, method, maturity[european], body.greeks)]
    if terms.is_american.any():
        parts += american_pieces(model, terms.contracts, terms.is_american, terms.curve)
        terms.notes.extend([AMERICAN_NOTE] * (body.greeks or body.implied_vols))
    return model, terms, parts


def _terms(body: PriceRequest | VolRequest) -> _Terms:
    given: Sequence[Any] = body.contracts
    contracts = {
        name: np.array([contract.get(name, np.nan) for contract in given], float)
        for name in ("spot", "strike", "maturity", "rate", "dividend_yield")
    }
    contracts["is_call"] = np.array([contract.get("type") != "put" for contract in given], bool)
    lacks_rates = np.isnan(contracts["rate"]) & np.isnan(contracts["dividend_yield"])
    fitted = _fitted_market(body, not lacks_rates.all())
    is_on_fit = np.isnan(contracts["spot"]) | body.use_curve
    is_on_curve = lacks_rates & is_on_fit
    _count_to_expiries(given, contracts["maturity"], fitted)
    notes = _fill_market(contracts, fitted)
    notes += filter(None, [days_for_years("maturity", contracts["maturity"])])
    curve = fitted.curve if fitted and is_on_curve.any() else None
    is_american = np.array([contract.get("style") == "american" for contract in given], bool)
    has_yield = is_on_fit & ~is_on_curve & is_american
    if fitted and has_yield.any():
        has_yield &= fitted.pays_cash(contracts["maturity"])
    return _Terms(Contracts(**contracts), curve, is_on_curve, is_american, has_yield, notes)


def _reasons(status: Labels) -> np.ndarray:
    return np.array([None, *status.texts[1:]], object)[status.codes]


def _fitted_market(body: PriceRequest | VolRequest | SwapRequest, has_rates: bool) -> FittedMarket | None:
    summary = None if body.model is None else summary_in(body.model)
    if body.use_curve and summary is None:
        raise InputError("model is a bare model, with no curve. Send a whole fit, or leave out use_curve.")
    if body.use_curve and has_rates:
        raise InputError("use_curve takes the rates from the fit. Leave it out, or rate and dividend_yield.")
    return None if summary is None else FittedMarket(summary, body.use_curve)


def _count_to_expiries(given: Sequence[Contract], maturity: np.ndarray, fitted: FittedMarket | None) -> None:
    is_dated = np.array(["expiry" in contract for contract in given], bool)
    if (is_wrong := is_dated != np.isnan(maturity)).any():
        raise InputError(
            f"contracts[{is_wrong.argmax()}].maturity: Give either this, in years, or an expiry."
        )
    if not is_dated.any():
        return
    if fitted is None:
        raise InputError("An expiry counts from a fit's date. Send a whole fit, or a maturity in years.")
    expiries = np.array([contract["expiry"] for contract in given if "expiry" in contract], object)
    try:
        maturity[is_dated] = maturities_of(expiries, fitted.summary)
    except (KeyError, TypeError):
        raise InputError("This fit lacks its date or its expiries. Send it whole, or a maturity.") from None


def _fill_market(contracts: dict[str, np.ndarray], fitted: FittedMarket | None) -> list[str]:
    """Replace each spot, rate and yield that was left out, and say how."""
    spot, rate, dividend_yield = (contracts[name] for name in ("spot", "rate", "dividend_yield"))
    notes, has_none = [], np.isnan(spot)
    if fitted is None and has_none.any():
        raise InputError(f"contracts[{has_none.argmax()}].spot: Field required, unless model is a whole fit.")
    if fitted and (on := has_none | fitted.is_chosen).any():
        spot[has_none] = fitted.curve.spot
        with np.errstate(all="ignore"):  # a maturity out of range gets its reason from the pricer
            rate[on], dividend_yield[on] = fitted.carry(
                spot[on], contracts["maturity"][on], rate[on], dividend_yield[on]
            )
        if has_none.any():
            notes.append(f"Contracts with no spot take the fit's, {fitted.curve.spot:.10g}, and its curve.")
    if fitted and np.isnan(rate + dividend_yield).any():
        notes.append(_ZERO_RATES)
    rate[np.isnan(rate)], dividend_yield[np.isnan(dividend_yield)] = 0.0, 0.0
    return notes


@_programs_bounded()
def _swaps(model: Model, body: SwapRequest) -> Swaps:
    rates = {"rate", "dividend_yield"}
    has_rates = not rates.isdisjoint(body.model_fields_set)
    fitted, terms = _fitted_market(body, has_rates), body.model_dump(include={"maturity", "observations"})
    terms |= {"curve": fitted.curve} if fitted and body.use_curve else body.model_dump(include=rates)
    notes = [_ZERO_RATES] if fitted and not (body.use_curve or has_rates) else []
    notes += filter(None, [days_for_years("maturity", np.array(body.maturity))])
    strikes: dict[str, float | None] = {"variance_swap": None, "volatility_swap": None}
    reasons = {}
    for name, own in (("variance_swap", {"returns": body.returns}), ("volatility_swap", {})):
        if name == "volatility_swap" and body.observations is None:
            reasons[name] = "A volatility swap is sampled discretely. Give a number of observations."
            continue
        try:
            strikes[name] = float(getattr(jaxvol, name)(model, **terms, **own))
        except InputError as error:
            reasons[name] = str(error)
    if len(reasons) == len(strikes):
        raise InputError(reasons["variance_swap"])
    return Swaps(**strikes, reasons=reasons, notes=notes)
