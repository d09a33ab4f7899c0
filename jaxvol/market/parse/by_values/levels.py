"""Which columns hold the spot, the rates and the volume. Each needs a hint, since a fee is just as constant."""

import numpy as np

from jaxvol.market.parse.by_values.shapes import is_level
from jaxvol.market.parse.by_values.survey import Survey


def may_be_spot(survey: Survey, i: int) -> bool:
    contracts, day = survey.contracts(), survey.groups("date", "underlying")
    return contracts is not None and is_level(survey.samples[i].numbers, contracts.strike, day)


def correct_spots(survey: Survey) -> None:
    """Beside the options' own prices, "Price" or "Close" may be the underlying's."""
    for i in survey.having("price", "last"):
        is_repeated = survey.count(i) <= survey.rows / 2
        if survey.found[i].rank >= 0 and is_repeated and may_be_spot(survey, i):
            survey.take(i, "spot")


def find_levels(survey: Survey) -> None:
    if survey.lacks("spot", "underlying_price"):
        steady = [i for i in survey.unused("numbers") if survey.count(i) <= max(1, survey.rows / 3)]
        levels = [i for i in steady if may_be_spot(survey, i)]
        if hinted := [i for i in survey.unused("numbers", "spot", "underlying") if i in levels]:
            survey.take(hinted[0], "spot")
        else:
            survey.spare["spot"] = levels
    for i in survey.unused("numbers"):
        named = survey.hints(i)
        field = "dividend_yield" if named & {"dividend_yield", "dividends"} else "rate"
        if named == {"volume"} and survey.lacks("volume"):
            survey.take(i, "volume")
        elif survey.lacks(field) and "iv" not in named and _may_be_rates(survey, i):
            if named & {"rate", "dividend_yield"}:
                survey.take(i, field, unit="percent" * ("%" in survey.headers[i]))
            elif (
                named <= {"dividends"}
                and (survey.samples[i].numbers % 1 > 0).any()
                and not may_be_spot(survey, i)
            ):
                survey.spare[field].append(i)


def _may_be_rates(survey: Survey, i: int) -> bool:
    """Small enough for percentages, and the same at every strike."""
    if not np.fmax.reduce(abs(survey.samples[i].numbers)) < 30:
        return False
    contracts = survey.contracts()
    return contracts is None or survey.count(i) <= contracts.smile.max() + 1
