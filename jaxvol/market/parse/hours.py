"""Clocks and hours: on which day a zoned timestamp falls, and at what time of day options expire."""

import numpy as np
import pandas as pd

from jaxvol.market.parse.cells import Cells
from jaxvol.market.parse.symbols import MORNING_ROOTS, family, is_listed_in_the_us
from jaxvol.tables.dates import Dates, to_date, to_days, weekday
from jaxvol.tables.text import clean

NEW_YORK = "America/New_York"
CLOSE = 16 / 24
MORNING_DAYS = 6.5 / 24  # from the 9:30 open to the 16:00 close
COIN_EXPIRY = 8 / 24  # in UTC
_MILLISECONDS = 86_400_000
# Zones whose midnight is an hour at which no large market closes, so that it marks a date stored in UTC.
_BY_MIDNIGHT = (NEW_YORK, "Europe/Berlin", "Europe/London", "Asia/Kolkata")


def has_times(dates: Dates) -> bool:
    """Whether these are moments, rather than days marked by their first or last minute."""
    return bool(((dates.days % 1 > 0) & (dates.days % 1 < 1 - 1.01 / 1440)).any())


def on_clock(dates: Dates, zone: str | None) -> Dates:
    """Zoned moments as the zone's clock shows them. Plain days, and times without a zone, stay as they are."""
    is_zoned = ~np.isnan(dates.days + dates.offset)
    if zone is None or not is_zoned.any() or not has_times(dates):
        return dates
    utc = np.round((dates.days - dates.offset)[is_zoned] * _MILLISECONDS).astype(np.int64)
    local = pd.DatetimeIndex(utc.astype("M8[ms]"), tz="UTC").tz_convert(zone).tz_localize(None)
    shown = local.to_numpy("M8[ms]").astype(np.int64)
    days, offset = dates.days.copy(), dates.offset.copy()
    offset[is_zoned] = (shown - utc) / _MILLISECONDS
    is_moved = is_zoned & (abs(offset - dates.offset) > 1e-9)
    days[is_moved] = (shown / _MILLISECONDS)[is_moved[is_zoned]]
    return Dates(days, offset, dates.unreadable)


def exchange_zone(cells: Cells, dates: dict[str, Dates], is_coin: bool) -> str | None:
    """The exchange's time zone, if the symbols or the hours show it. A doubt that could move a date is noted."""
    if cells.options.timezone or is_coin:
        return cells.options.timezone or "UTC"
    zoned = {
        role: each for role, each in dates.items() if not np.isnan(each.offset).all() and has_times(each)
    }
    if not zoned:
        return None
    in_utc = {role: each for role, each in zoned.items() if not np.nan_to_num(each.offset).any()}

    def shows(role: str, zone: str, *hours: float) -> bool:
        if role not in in_utc:
            return False
        times = on_clock(in_utc[role], zone).days % 1 * 24
        return bool(np.isclose(times[~np.isnan(times), None], hours, rtol=0, atol=0.02).any(axis=1).all())

    zone = next((zone for zone in _BY_MIDNIGHT if shows("expiry", zone, 0, 24)), None)
    is_late = "date" in in_utc and (in_utc["date"].days % 1 < 5 / 24).any()
    if zone is None and (
        is_listed_in_the_us(cells.roots, cells.get("symbol"))
        or shows("date", NEW_YORK, 0)
        or shows("expiry", NEW_YORK, 16, 16.25, 17, 17.5, 23.99)
        # The small hours of a Saturday in UTC are Friday's evening in America.
        or any(((weekday(each.days) == 5) & (each.days % 1 < 5 / 24)).any() for each in in_utc.values())
    ):
        zone = NEW_YORK
    if zone:
        cells.notes.append(f"Zoned times are read on the clock of {zone}; --timezone changes that.")
    elif (
        is_late
        or any(shows(role, "UTC", 13, 14, 15, 16, 18.5, 22, 23) for role in in_utc)
        or ("expiry" in in_utc and (in_utc["expiry"].days % 1 < 5 / 24).any())
    ):  # an evening in America, or a midnight further east
        cells.notes.append(
            "Times are in UTC, and dates are taken as UTC's. If the exchange's clock was on another day then, "
            f"name it with --timezone, such as {NEW_YORK}."
        )
    return zone


def settlement_days(expiry: np.ndarray) -> np.ndarray:
    """US options were dated on the Saturday after they settled until 2015: Friday, or Thursday at Easter."""
    is_saturday = (weekday(expiry) == 5) & (expiry < to_days("2016-01-01"))
    years = {to_date(day).year for day in np.unique(expiry[is_saturday])}
    easters = [to_days((pd.Timestamp(year, 1, 1) + pd.offsets.Easter()).date()) for year in years]
    return expiry - is_saturday - (is_saturday & np.isin(expiry + 1, easters))


def before_the_stamp(expiry: Dates, morning: np.ndarray, zone: str | None) -> np.ndarray:
    """The days by which each option settles before its time of expiry, since vendors stamp all with the close."""
    time = on_clock(expiry, zone).days % 1
    if (
        zone is None and (expiry.offset == 0).any()
    ):  # on an unknown clock, the close is the other series' time
        return MORNING_DAYS * (morning & np.isin(np.round(time, 6), np.round(time[~morning], 6)))
    return np.where(morning & (time > 0.5), time - (CLOSE - MORNING_DAYS), 0.0)


def settle_in_the_morning(cells: Cells) -> np.ndarray:
    """As a column says, and by the root where it does not."""
    by_root = _morning_roots(cells)
    if "settlement" not in cells:
        return by_root
    words = cells["settlement"].map(lambda cell: clean(cell).lower().removesuffix(".0").replace(".", ""))
    if "am" in cells.header("settlement").lower():  # a flag
        return np.isin(words, ("am", "1", "true"))
    return np.where(np.isin(words, ("am", "pm")), words == "am", by_root)


def _morning_roots(cells: Cells) -> np.ndarray:
    if cells.roots is None:
        return np.zeros(len(cells.rows), bool)
    morning = cells.roots.map(lambda root: clean(root).upper() in MORNING_ROOTS)
    if morning.any() and "underlying" in cells:
        # Until 2010 an index's strikes were spread over several roots, such as SPX, SPT and SXB.
        index = cells["underlying"].map(family)
        morning |= np.isin(index, list(MORNING_ROOTS)) & (cells.roots.map(family) != index)
    return morning
