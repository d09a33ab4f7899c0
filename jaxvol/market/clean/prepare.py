"""One day's quotes to a Chain: carry, our own implied vols, and the choice of what to keep."""

import contextlib
import datetime
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.errors import InputError, worded
from jaxvol.market.chain import COLUMNS, Chain
from jaxvol.market.clean import plausibility
from jaxvol.market.clean.american import implied_premium
from jaxvol.market.clean.carry import attach_carry
from jaxvol.market.clean.dividends import attach_dividends, with_cash_until
from jaxvol.market.clean.groups import drop_foreign_groups
from jaxvol.market.clean.outliers import find_arbitrage, find_outliers, vol_spread
from jaxvol.market.clean.scale import settle_scale, underlying_level
from jaxvol.market.clean.screen import screen
from jaxvol.market.clean.stated_vols import (
    USUAL_GAP,
    Gaps,
    check_stated_vols,
    note_ignored_vols,
    other_readings,
    vol_gaps,
)
from jaxvol.market.clean.strikes import are_relative, attach_strikes
from jaxvol.market.clean.windows import drop_by_maturity, drop_by_strike
from jaxvol.market.options import Question, ReadOptions
from jaxvol.market.quotes import Quotes, straddles
from jaxvol.numerics.black import black_implied_vol, black_price, intrinsic_value
from jaxvol.tables.dates import to_date, to_days
from jaxvol.tables.text import clean, listed

MAX_EXPIRIES = 2_000
_TEXT: Any = pd.Series([""]).dtype  # object before pandas 3
_CHECK_CARRY = "Check the types, and the spot and rates (--spot, --rate, --dividend-yield)."


def prepare(quotes: Quotes, options: ReadOptions) -> Chain:
    screen(quotes, options)
    cleaned = _clean(quotes.copy(), options)
    if len((gaps := vol_gaps(cleaned)).logs):
        cleaned = _best_reading(quotes, cleaned, gaps, options)
    if doubt := cleaned.doubtful_rate:
        if not cleaned.has_own_rate_header:
            raise Question(
                f"{quotes.name}: {doubt} may be a percentage or a decimal, and the prices do not show which. "
                "Say which with --rate-unit percent or --rate-unit decimal.",
                rate_unit="percent",
            )
        cleaned.notes.append(f"{doubt} is taken as a decimal; --rate-unit changes that.")
    check_stated_vols(cleaned)
    if options.dividends == "":
        cleaned.warn("--dividends has no rows, so no cash dividend is allowed for.")
    return with_cash_until(_chain(cleaned, options), cleaned, options)


def _best_reading(quotes: Quotes, cleaned: Quotes, gaps: Gaps, options: ReadOptions) -> Quotes:
    """The quotes under another unit, if only that gives the file's own vols. They may also confirm a rate's unit."""
    if abs(gaps.typical) <= USUAL_GAP and not cleaned.doubtful_rate:
        return cleaned
    for other, change in other_readings(quotes, options):
        with contextlib.suppress(InputError):
            others = vol_gaps(other_cleaned := _clean(other, options))
            if others.are_far_closer_than(gaps):
                other_cleaned.notes.append(f"{change}: only then do the prices give the file's own vols.")
                return other_cleaned
            if not other.doubtful_rate and gaps.are_far_closer_than(others):
                cleaned.doubtful_rate = ""
    return cleaned


def _clean(quotes: Quotes, options: ReadOptions) -> Quotes:
    if (expiries := len(np.unique(quotes["maturity"]))) > MAX_EXPIRIES:
        raise InputError(
            f"{quotes.name} has {expiries:,} distinct maturities, over the limit of {MAX_EXPIRIES:,}. "
            "Give the quotes of one expiry the same maturity, or split the file."
        )
    # Someone who wrote rates beside their quotes has chosen those quotes, so no default window applies.
    states_carry = any(name in quotes for name in ("forward", "rate", "discount"))
    has_spreads = "bid" in quotes and not quotes.finished
    chosen = quotes.tidy and (
        states_carry
        or quotes.matrix
        or (not has_spreads and (options.rate is not None or options.forward is not None))
    )
    as_given = chosen and not has_spreads
    american = _is_american(quotes, options)

    if options.forward:
        _pick_expiry(quotes, options)
    is_one_sided = _attach_market(quotes, options, american)
    _pick_expiry(quotes, options)
    drop_by_maturity(quotes, options, use_default=not chosen)
    sides = options.sides or ("both" if as_given else "otm")
    _drop_sides(quotes, sides)
    if has_spreads and sides == "otm" and not options.keep_outliers:
        exercised = plausibility.find_exercised(quotes)
        quotes.drop(exercised & ~exercised.all(), "no time value")
    if american:
        _remove_premium(quotes)
    _attach_vols(quotes)
    if not (options.keep_outliers or quotes.finished):
        if is_one_sided and not as_given and (stale := plausibility.find_stale(quotes)).any():
            quotes.drop(stale, "stale")
            quotes.notes.append(
                f"{stale.sum():,} quotes deep in the money have too much time value, as if made at another spot, "
                "and are dropped; --keep-outliers keeps them."
            )
        _drop_strays(quotes, as_given, sides)
    if not quotes.finished:
        plausibility.check_result(quotes, options)
    drop_by_strike(quotes, options, use_default=not chosen)
    if not (chosen or options.keep_outliers) and sides == "otm":
        wide = vol_spread(quotes) > 0.15 * quotes["iv"]
        quotes.drop(wide & ~wide.all(), "spread too wide")
    return quotes


def _attach_market(quotes: Quotes, options: ReadOptions, american: bool) -> bool:
    """Carry, and strikes on its scale. Returns whether there are prices but no parity to check them."""
    has_spot = options.spot is not None or "spot" in quotes
    is_relative = are_relative(quotes, underlying_level(quotes, options))
    if not (quotes.finished or is_relative):
        settle_scale(quotes, options)
        drop_foreign_groups(quotes, underlying_level(quotes, options))
    attach_dividends(quotes, options)
    attach_carry(quotes, options, american)
    if is_relative:
        attach_strikes(quotes, options, has_spot)
    if quotes.finished:
        return False
    plausibility.check_forwards(quotes, has_spot)
    is_one_sided = "price" in quotes and not len(straddles(quotes)[0])
    if is_one_sided and has_spot and not american:
        plausibility.doubt_spot(quotes)
    return is_one_sided


def _is_american(quotes: Quotes, options: ReadOptions) -> bool:
    if options.american is not None:
        quotes["american"] = options.american
    if "american" not in quotes or not quotes["american"].any():
        return False
    if "price" not in quotes:
        quotes.notes.append(
            "The options are American, and their vols are taken as already allowing for that."
        )
        return False
    if not quotes["american"].all():
        quotes.drop(quotes["american"], "American among European")
        return False
    return True


def _pick_expiry(quotes: Quotes, options: ReadOptions) -> None:
    if options.expiry and "expiry" in quotes:
        other = quotes["expiry"] != to_days(options.expiry)
        if other.all():
            known = [str(to_date(day)) for day in np.unique(quotes["expiry"]) if day == day]
            raise InputError(
                f"{quotes.name} has no live quotes that expire on {options.expiry}. "
                f"For --expiry choose from: {listed(known, 12)}."
            )
        quotes.drop(other, "another expiry")


def _drop_sides(quotes: Quotes, sides: str) -> None:
    if "untyped" in quotes:
        above = quotes["strike"] >= quotes["forward"]
        quotes["is_call"] = {"calls": True, "puts": False}.get(sides, above)
    if sides in ("calls", "puts"):
        quotes.drop(quotes["is_call"] != (sides == "calls"), f"not a {sides[:-1]}", "Change --sides.")
    elif sides == "otm":
        is_call, maturity = quotes["is_call"], quotes["maturity"]
        in_the_money = is_call != (quotes["strike"] >= quotes["forward"])
        paired = np.zeros(len(quotes), bool)
        paired[np.concatenate(straddles(quotes))] = True
        # In a two-sided expiry, a lone in-the-money quote is one whose partner was worthless or stale.
        two_sided = np.isin(maturity, maturity[paired]) & quotes.columns.get("has_twin", not quotes.tidy)
        quotes.drop(in_the_money & (paired | two_sided), "in the money")


def _remove_premium(quotes: Quotes) -> None:
    spot = quotes["exercise_spot" if "exercise_spot" in quotes else "spot"]
    terms = {name: quotes[name] for name in ("price", "forward", "strike", "maturity", "discount", "is_call")}
    premium = implied_premium(spot=spot, dividends=quotes.dividends, **terms)
    undetermined = np.isnan(premium) & ~np.isnan(quotes["price"])
    share = np.fmax.reduce(premium / quotes["price"], initial=0.0)
    for name in ("price", "bid", "ask"):
        if name in quotes:
            quotes[name] = np.maximum(quotes[name] - premium, 0.0)
    quotes.drop(undetermined, "no time value", _CHECK_CARRY)
    quotes.notes.append(
        f"The quotes are American. The early-exercise premium, up to {share:.1%} of a price, is removed, "
        f"with dividends as {'cash' if quotes.dividends else 'a continuous yield'}."
    )


def _attach_vols(quotes: Quotes) -> None:
    contract = quotes["forward"], quotes["strike"], quotes["maturity"]
    discount, is_call = quotes["discount"], quotes["is_call"]
    if "iv" in quotes:
        priced = discount * black_price(*contract, quotes["iv"], is_call)
    if "price" not in quotes:
        quotes["price"] = priced
    else:
        vol = black_implied_vol(quotes["price"] / discount, *contract, is_call)
        if "iv" in quotes:  # a given vol that matches the price has the digits that the price lost
            quotes["price"] = np.where(np.isnan(quotes["price"]), priced, quotes["price"])
            vol = np.where(abs(priced - quotes["price"]) <= 1e-14 * quotes["price"], quotes["iv"], vol)
        note_ignored_vols(quotes, vol)
        quotes["iv"] = vol
        quotes.drop(np.isnan(vol), "outside the no-arbitrage bounds", _CHECK_CARRY)
    # Deep in the money, rounding leaves too few digits of the time value to determine a vol.
    intrinsic = quotes["discount"] * intrinsic_value(quotes["forward"], quotes["strike"], quotes["is_call"])
    noise = np.where(intrinsic > 0, 1e-14 * np.maximum(quotes["forward"], quotes["strike"]), 0.0)
    quotes.drop(~(quotes["price"] - intrinsic > noise) | ~(quotes["iv"] > 0), "no time value", _CHECK_CARRY)


def _drop_strays(quotes: Quotes, as_given: bool, sides: str) -> None:
    if as_given:  # a model's smile may bend sharply, but it never offers an arbitrage
        quotes.drop(find_arbitrage(quotes, tolerance=0.05), "arbitrage")
        return
    quotes.drop(find_outliers(quotes, tolerance=0.05, by_type=sides == "both"), "outlier")
    quotes.drop(find_arbitrage(quotes, tolerance=0.02), "arbitrage")


def _labels(quotes: Quotes) -> tuple[list[str], np.ndarray]:
    """A distinct label for each maturity, and each quote's position among them."""
    maturities, first, expiry = np.unique(quotes["maturity"], return_index=True, return_inverse=True)
    candidates = [[f"{years * 365:.{digits}g}d" for years in maturities.tolist()] for digits in (6, 17)]
    if "label" in quotes:
        candidates.insert(0, [clean(label) for label in quotes["label"][first]])
    elif "expiry" in quotes and not np.isnan(quotes["expiry"][first]).any():
        morning = quotes["morning"][first] if "morning" in quotes else np.zeros(len(first), bool)
        dates = map(to_date, quotes["expiry"][first])
        candidates.insert(
            0, [f"{date}{' AM' if am else ''}" for date, am in zip(dates, morning, strict=True)]
        )
    return next((labels for labels in candidates if len(set(labels)) == len(labels)), candidates[-1]), expiry


def _text_column(texts: list[str], codes: np.ndarray) -> Any:
    """In pandas' own type for text, without having it inspect every cell."""
    return pd.array(texts, dtype=_TEXT).take(codes)


def _chain(quotes: Quotes, options: ReadOptions) -> Chain:
    defaults = {"bid": np.nan, "ask": np.nan, "weight": 1.0}
    columns = {name: np.full(len(quotes), value) for name, value in defaults.items()} | quotes.columns
    columns["expiry"] = _text_column(*_labels(quotes))
    columns["type"] = _text_column(["put", "call"], quotes["is_call"].astype(int))
    table = pd.DataFrame({name: columns[name] for name in COLUMNS}, copy=False)
    date = to_date(quotes["date"][0]) if "date" in quotes else None
    latest = np.fmax.reduce(quotes["time"]) if "time" in quotes else np.nan
    time = datetime.time(*divmod(int(latest * 1440 + 1e-3) % 1440, 60)) if latest > 0 else None
    quotes.notes += filter(None, [quotes.columns_note])
    notes, warnings = (tuple(map(worded, texts)) for texts in (quotes.notes, quotes.warnings))
    return Chain(
        *(table, quotes.name, date, notes, quotes.dropped, quotes.dividends, time),
        warnings=warnings,
        options=options.to_dict(),
        underlying=quotes.underlying,
    )
