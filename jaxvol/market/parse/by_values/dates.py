"""Which columns hold the expiry and the quote date."""

import numpy as np

from jaxvol.market.parse.by_values.shapes import SAMPLED_DATES
from jaxvol.market.parse.by_values.survey import Survey
from jaxvol.market.parse.headers import TIMES
from jaxvol.market.parse.symbols import parse_symbol
from jaxvol.tables.dates import to_days


def correct_trade_dates(survey: Survey) -> None:
    """In a snapshot, which lists each symbol once with its bid, a "trade date" that varies is the last trade's."""
    symbols = [survey.samples[i].column for i in survey.having("symbol")]
    for i in survey.having("date") if symbols and survey.having("bid") else ():
        if survey.found[i].rank < 0 or "trade" not in survey.headers[i].lower():
            continue
        days = survey.samples[i].days
        if np.fmax.reduce(days) > np.fmin.reduce(days) and len(symbols[0].distinct[1]) == len(symbols[0]):
            survey.found[i] = survey.found[i]._replace(field="last_trade")


def find_dates(survey: Survey) -> None:
    """A quote date found here is a "stamp", which is weighed against the file's other evidence before it counts."""
    samples = survey.samples
    if survey.lacks("expiry") and (expiries := _expiries(survey)):
        survey.take(expiries[0], "expiry")
    if survey.lacks("symbol", *TIMES) and (counts := survey.unused("numbers", "days", "years", "maturity")):
        named = survey.hints(counts[0])
        field = next(name for name in ("days", "years", "maturity") if name in named)
        survey.take(counts[0], field, unit="trading-days" * ("trading-days" in named))
    if survey.lacks("date") and (survey.having("symbol", *TIMES) or survey.options.expiry):
        stamps = [i for i in survey.unused("dates") if _may_date_the_quotes(survey, i)]
        stamps = [i for i in survey.unused("dates", "date", "last_trade") if i in stamps] or stamps
        if len({np.nanmax(samples[i].days) for i in stamps}) == 1:
            survey.take(stamps[0], "stamp")
    used = survey.having("date", "stamp", "expiry")
    survey.spare["dates"] = [
        i for i in survey.unused("dates") if not any(_agree(samples[i].days, samples[j].days) for j in used)
    ]
    survey.spare["single days"] = [
        i for i in survey.spare["dates"] if np.nanmax(samples[i].days) == np.nanmin(samples[i].days)
    ]


def offer_maturities(survey: Survey) -> None:
    """Unused numbers that many rows share may be days or years. They are only suggested, as they may count anything."""
    if not survey.lacks("symbol", *TIMES):
        return
    shared = [i for i in survey.unused("numbers") if survey.count(i) <= max(survey.rows / 3, 1)]
    able = [i for i in shared if 0 < survey.samples[i].numbers.min() < 10_000]
    able = survey.spare.get("maturity") or sorted(able, key=lambda i: survey.count(i) == 1)
    numbers = survey.samples[able[0]].numbers if able else np.zeros(1)
    survey.spare["days" if (numbers % 1 == 0).all() and numbers.max() > 50 else "maturity"] = able


def _agree(days: np.ndarray, others: np.ndarray, within: int = 1) -> bool:
    return bool(np.mean(abs(days - others) <= within) > 0.9)


def _expiries(survey: Survey) -> list[int]:
    """The columns that agree with the symbols, hint at an expiry, or come after the quote date."""
    samples, dated = survey.samples, survey.unused("dates")
    if symbols := survey.having("symbol"):
        cells = samples[symbols[0]].column.sample(SAMPLED_DATES) if dated else ()
        expiry = np.array([parse_symbol(cell)[1] for cell in cells])
        return [i for i in dated if _agree(samples[i].days, expiry)]
    if not survey.lacks("maturity", "years"):
        return []
    if hinted := survey.unused("dates", "expiry", "maturity") + survey.unused("months"):
        return hinted
    if survey.having("date") and not dated:  # a "last trade date" may be the last day of trading
        dated = survey.having("last_trade")
    days = {i: samples[i].days for i in dated}
    starts = [samples[i].days for i in survey.having("date") or dated] if dated else []
    starts += [np.array(to_days(survey.options.date))] if survey.options.date else []
    later = [
        i for i in dated if any(np.mean(days[i] > s) > 0.5 and np.mean(days[i] < s) < 0.1 for s in starts)
    ]
    if len(dated) == 1 and not (later or survey.having("date", "days") or survey.options.expiry):
        # A panel's days follow one another, and expiries do not.
        later = dated if np.fmax.reduce(np.diff(np.unique(days[dated[0]])), initial=0) > 6 else []
    later.sort(key=lambda i: np.nanmean(days[i]))
    # The last day of trading may stand beside that of delivery, but columns further apart leave a doubt.
    return later if all(_agree(days[i], days[later[0]], within=4) for i in later) else []


def _may_date_the_quotes(survey: Survey, i: int) -> bool:
    """One day throughout, mostly the latest day, or day after day. Days of listing are spread over months."""
    days, named = survey.samples[i].days, survey.hints(i)
    is_expiry = any(np.mean(days >= survey.samples[j].days) > 0.9 for j in survey.having("expiry")[:1])
    if is_expiry or "dividends" in named or "settle" in survey.headers[i].lower():
        return False
    days = days[~np.isnan(days)]
    is_recent = np.mean(days >= days.max() - 1) > 0.5 and "date" in named
    return bool(np.ptp(days) == 0 or is_recent or np.median(np.diff(np.unique(days))) == 1)
