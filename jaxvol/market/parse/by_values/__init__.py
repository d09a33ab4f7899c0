"""Columns under headers that we do not know, in any language, told by their values.

A part of a header, such as the "bid" of "bid1Price", proposes a meaning, and the cells must bear it out. Where two
columns would serve equally, neither is taken: both are listed as spare, for a refusal or a note to name.
"""

from jaxvol.market.options import ReadOptions
from jaxvol.market.parse.by_values import dates, levels, names, prices
from jaxvol.market.parse.by_values.survey import Survey
from jaxvol.market.parse.headers import Header
from jaxvol.tables.columns import Chunk


def survey_columns(
    found: dict[int, Header], headers: list[str], chunk: Chunk, options: ReadOptions
) -> Survey:
    """Correct the headers in `found` that their cells contradict, and add the columns that the values tell."""
    survey = Survey(found, headers, chunk, options)
    levels.correct_spots(survey)
    names.correct_series_codes(survey)
    dates.correct_trade_dates(survey)
    if survey.free:  # in this order, since prices have their shape only within one expiry and type
        dates.find_dates(survey)
        names.find_strikes_and_types(survey)
        prices.find_prices(survey)
        levels.find_levels(survey)
        names.find_underlyings(survey)
        levels.correct_spots(survey)  # again, since a spot is steady only within one underlying
        dates.offer_maturities(survey)
    return survey
