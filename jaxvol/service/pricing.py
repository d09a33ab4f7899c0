"""The routes that answer at once: models, prices with their Greeks, implied vols and swaps."""

import contextlib
import functools
import time
from collections.abc import Iterator
from typing import Annotated, Any, Literal

import anyio
import numpy as np
from fastapi import APIRouter, Request
from fastapi.responses import Response
from pydantic import BaseModel, Field

from jaxvol.book.book import Placed
from jaxvol.book.results import Labels
from jaxvol.book.valuation import OTHERS_NOTE, Wanted, greek_names, market_vols, value_book
from jaxvol.calibration.record import model_in
from jaxvol.contracts import VarianceSwap
from jaxvol.contracts.value import checked_job, cost
from jaxvol.engines.european.prices import METHODS, checked_method
from jaxvol.engines.job import Settings
from jaxvol.errors import InputError
from jaxvol.fit.market import STICKY, checked_sticky
from jaxvol.inputs.arguments import days_for_years
from jaxvol.models import describe_model, model_names
from jaxvol.models.base import Model
from jaxvol.pricing.swap_strikes import KINDS, is_simulated, swap_strikes
from jaxvol.runtime.compiled import forget_all
from jaxvol.service import limits
from jaxvol.service.rows import ZERO_RATES, Date, Number, Position, Quote, Rate, Shift, market_in, placed_rows
from jaxvol.service.work import pieces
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
ModelJson = Annotated[dict[str, Any], Field(description="A model, or a whole fit.", examples=[_HESTON])]
UseCurve = Annotated[
    bool, Field(strict=True, description="Take the forwards from the fit, in place of a rate and a yield.")
]
Notes = Annotated[list[str], Field(description="What was assumed, or looks like a mistake. Absent if empty.")]
PricingDate = Annotated[Date | None, Field(description="The day on which to price. A fit is rolled to it.")]


class PriceRequest(BaseModel, extra="forbid"):
    model: ModelJson
    contracts: Annotated[
        list[Position], Field(max_length=limits.CONTRACTS, fail_fast=True, examples=[[_CONTRACT]])
    ]
    method: Annotated[str, Field(description=f"One of {', '.join(METHODS)}.")] = "lewis"
    use_curve: UseCurve = False
    implied_vols: Annotated[bool, Field(strict=True, description="Add each price's implied vol.")] = False
    greeks: Annotated[bool, Field(strict=True, description="Add each price's Greeks.")] = False
    date: PricingDate = None
    sticky: Annotated[str, Field(description=f"What stays as the spot moves: {', '.join(STICKY)}.")] = STICKY[
        0
    ]
    shift: Annotated[
        Shift | None,
        Field(description="First move the fit's spot, under the sticky rule, or its quotes' vols."),
    ] = None


Reasons = Annotated[list[str | None], Field(description="Null where all is well, and otherwise what is not.")]
Vols = Annotated[list[float | None], Field(description="Black-Scholes vols, where 0.2 is 20%, or null.")]


class Prices(BaseModel):
    prices: Annotated[
        list[float | None], Field(description="One for each contract; null where there is none.")
    ]
    reasons: Reasons
    errors: Annotated[
        list[float | None] | None,
        Field(description="Each price's estimated error. Absent if all are European."),
    ] = None
    values: Annotated[
        list[float | None] | None, Field(description="Price times quantity and multiplier, if any was given.")
    ] = None
    implied_vols: Vols | None = None
    greeks: Annotated[
        dict[str, list[float | None]] | None,
        Field(description="delta, gamma, theta, rho, vega, and d_NAME for each of the model's parameters."),
    ] = None
    sticky: Annotated[str | None, Field(description="The rule of the deltas, gammas and shift.")] = None
    notes: Notes = []


class VolRequest(BaseModel, extra="forbid"):
    contracts: Annotated[
        list[Quote], Field(max_length=limits.CONTRACTS, fail_fast=True, examples=[[_CONTRACT | {"price": 4}]])
    ]
    model: Annotated[dict[str, Any] | None, Field(description="A whole fit, for its curve and date.")] = None
    use_curve: UseCurve = False
    date: PricingDate = None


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
    payoff: Annotated[
        Literal["absolute-returns", "root-variance"], Field(description="Of the volatility swap.")
    ] = "absolute-returns"
    per_year: Annotated[
        Number | None,
        Field(gt=0, description="Annualise by this over the count of returns, as the market does with 252."),
    ] = None
    use_curve: UseCurve = False
    date: PricingDate = None


class Swaps(BaseModel):
    variance_swap: Annotated[float | None, Field(description="In variance points: 400 is a vol of 20%.")]
    volatility_swap: Annotated[float | None, Field(description="In vol points.")]
    reasons: Annotated[dict[str, str], Field(description="Why a strike is null, by its name.")]
    conventions: Annotated[dict[str, str], Field(description="What each strike pays on, by its name.")]
    standard_errors: Annotated[
        dict[str, float], Field(description="Of the strikes that were simulated, if any.")
    ] = {}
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


@router.post(
    "/price", summary="Price any contracts, with Greeks and implied vols if asked", response_model=Prices
)
async def price(body: PriceRequest, request: Request) -> Response:
    lanes, plan = request.app.state.lanes, functools.partial(_planned, body)
    if body.shift is None:
        model, wanted, placed, parts, notes = await anyio.to_thread.run_sync(plan)
    else:  # which may fit the model again
        with lanes.large.place():
            model, wanted, placed, parts, notes = await lanes.large.run(request, _programs_bounded()(plan))
    count, status = len(body.contracts), placed.book.status
    is_small = len(parts) <= 1 and sum(work for _, work in parts) <= limits.PIECE
    lane = lanes.small[model.name, body.method, body.greeks] if is_small else lanes.large
    greeks = greek_names([model]) if body.greeks else []
    columns, spent = {name: np.full(count, np.nan) for name in ("price", "error", "iv", *greeks)}, 0.0

    def price_part(rows: np.ndarray) -> float:
        start = time.monotonic()
        with _programs_bounded():
            for name, values in value_book(model, placed.only(rows), status, wanted, notes).items():
                columns[name][rows] = values[rows]
        return time.monotonic() - start

    with lane.place():
        for part, _ in parts:  # other large requests take their turns between the parts
            if spent > limits.WORK_SECONDS:
                raise InputError(
                    f"This is over the limit of {limits.WORK_SECONDS:g} s of computing. Split it."
                )
            spent += await lane.run(request, functools.partial(price_part, part))
    has_sizes = any("quantity" in row or "multiplier" in row for row in body.contracts)
    sizes = (
        [row.get("quantity", 1) * row.get("multiplier", 1) for row in body.contracts] if has_sizes else None
    )
    answer = Prices.model_construct(
        prices=columns["price"].tolist(),
        reasons=_reasons(status).tolist(),
        errors=None if placed.book.is_european.all() else columns["error"].tolist(),
        values=sizes and (columns["price"] * sizes).tolist(),
        implied_vols=columns["iv"].tolist() if body.implied_vols else None,
        greeks={name: columns[name].tolist() for name in greeks} or None,
        sticky=body.sticky if body.greeks or (body.shift and body.shift.spot) else None,
        notes=notes,
    )
    return _json(answer)


@router.post("/implied-vols", summary="Implied vols of European options' prices", response_model=ImpliedVols)
async def implied_vols(body: VolRequest, request: Request) -> Response:
    def solve() -> ImpliedVols:
        placed, _, notes = placed_rows(body.contracts, body.model, body.use_curve, body.date)
        contracts, status = placed.book.options, placed.book.status
        is_valid = (contracts.spot > 0) & (contracts.strike > 0) & (contracts.maturity > 0)
        status.flag(~is_valid, "spot, strike and maturity must be above 0")
        vols = market_vols(contracts, np.array([quote["price"] for quote in body.contracts], float), status)
        status.flag(~np.isfinite(vols), "the contract's numbers overflow")
        vols = np.where(status.codes > 0, np.nan, vols)
        return ImpliedVols.model_construct(
            implied_vols=vols.tolist(), reasons=_reasons(status).tolist(), notes=notes
        )

    with (lane := request.app.state.lanes.small["implied vols"]).place():
        return _json(await lane.run(request, solve))


@router.post("/swaps", summary="Fair strikes of a variance swap and a volatility swap", response_model=Swaps)
async def swaps(body: SwapRequest, request: Request) -> Response:
    model, lanes = await anyio.to_thread.run_sync(parse_model, body.model), request.app.state.lanes
    is_slow = await anyio.to_thread.run_sync(_needs_paths, model, body)
    is_large = is_slow or (body.observations or 0) > limits.SMALL_OBSERVATIONS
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


def _planned(body: PriceRequest) -> tuple[Model, Wanted, Placed, list[tuple[np.ndarray, float]], list[str]]:
    model, settings = parse_model(body.model), Settings(checked_method(body.method))
    wanted = Wanted(settings, body.greeks, body.implied_vols, checked_sticky(body.sticky), limits.WORK / 10)
    placed, fitted, notes = placed_rows(
        body.contracts, body.model, body.use_curve, body.date, body.shift, body.sticky
    )
    model = fitted.model if fitted and body.shift else model
    notes += [OTHERS_NOTE] * ((body.greeks or body.implied_vols) and not placed.book.is_european.all())
    return model, wanted, placed, pieces(model, placed, wanted), notes


def _reasons(status: Labels) -> np.ndarray:
    return np.array([None, *status.texts[1:]], object)[status.codes]


def _needs_paths(model: Model, body: SwapRequest) -> bool:
    """Whether the swaps are simulated. Raises if that would be over the limit of work."""
    if body.observations is None or not any(
        is_simulated(model, kind, body.observations, body.payoff) for kind in KINDS
    ):
        return False
    most = limits.WORK / 4  # since a swap is one piece, which cannot be stopped
    swap = VarianceSwap(strike=0.2, fixings=np.linspace(0, body.maturity, max(body.observations, 2)))
    if cost(checked_job(model, swap, 1.0, 0.0, 0.0, None, Settings("simulation"))) > most:
        raise InputError(
            f"Under {model.name} these swaps are simulated, which would be over the limit of work in one request, "
            f"{most / 1000:g} s. Use fewer observations or a shorter maturity, or `jaxvol swap`."
        )
    return True


@_programs_bounded()
def _swaps(model: Model, body: SwapRequest) -> Swaps:
    rates = {"rate", "dividend_yield"}
    has_rates = not rates.isdisjoint(body.model_fields_set)
    fitted, terms = (
        market_in(body.model, body.use_curve, has_rates, body.date),
        body.model_dump(include={"maturity", "observations", "returns", "payoff", "per_year"}),
    )
    if fitted and body.date:
        fitted = fitted.roll(body.date)
        model = fitted.model
    terms |= {"curve": fitted.curve} if fitted and body.use_curve else body.model_dump(include=rates)
    notes = [ZERO_RATES] if fitted and not (body.use_curve or has_rates) else []
    notes += filter(None, [days_for_years("maturity", np.array(body.maturity))])
    strikes = {f"{kind}_swap": strike for kind, strike in swap_strikes(model, **terms).items()}
    reasons = {name: strike.refusal for name, strike in strikes.items() if strike.refusal}
    if len(reasons) == len(strikes):
        raise InputError(reasons["variance_swap"])
    return Swaps(
        **{name: strike.value for name, strike in strikes.items()},
        reasons=reasons,
        conventions={name: strike.convention for name, strike in strikes.items()},
        standard_errors={
            name: x.standard_error for name, x in strikes.items() if x.standard_error is not None
        },
        notes=notes,
    )
