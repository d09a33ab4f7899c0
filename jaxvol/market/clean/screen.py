"""Drop what is not a live quote of the wanted underlying, before anything is inferred from prices."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxvol.errors import InputError, unknown_name
from jaxvol.market.options import Question, ReadOptions
from jaxvol.market.parse.symbols import family
from jaxvol.market.quotes import Quotes, straddles
from jaxvol.tables.text import listed, shown

_FEWEST_TRADED = 5
_EXPIRED = (
    "Check the expiries and the quote date. For options that expire that day, give --date with the time too."
)


def screen(quotes: Quotes, options: ReadOptions) -> None:
    """Leaves one quote per contract, with its mid in `price` (NaN where only a vol is given)."""
    if options.underlying:
        _pick_underlying(quotes, options.underlying, may_lack_it=bool(options.dividends))
    if "no option" in quotes:
        quotes.drop(quotes.columns.pop("no option"), "not an option")
    if "exotic" in quotes:
        quotes.drop(
            quotes.columns.pop("exotic"), "exotic", "Only European and American options can be fitted."
        )
    _drop_faults(quotes)
    if "adjusted" in quotes:
        quotes.drop(quotes.columns.pop("adjusted"), "adjusted contract")
    _require_one_underlying(quotes)
    quotes.drop(quotes["maturity"] <= 0, "expired", _EXPIRED)
    _drop_unpriced(quotes)
    _drop_untraded(quotes)
    _drop_duplicates(quotes)


def _pick_underlying(quotes: Quotes, wanted: str, may_lack_it: bool) -> None:
    quotes.underlying = family(wanted)
    if "underlying" not in quotes and may_lack_it:
        quotes.notes.append(
            f"No column names {shown(wanted)}, so --underlying picks only among the dividends."
        )
        return
    if "underlying" not in quotes:
        raise InputError(
            f"{quotes.name} has no column that names {shown(wanted)}. Leave out --underlying, or give a name "
            f"that it has.{quotes.offers.get('underlying', '')}"
        )
    other = quotes["underlying"] != family(wanted)
    if other.all():
        raise unknown_name("underlying", wanted, sorted(set(quotes["underlying"]))[:50])
    quotes.drop(other, "another underlying")


def _require_one_underlying(quotes: Quotes) -> None:
    names = sorted(set(quotes.columns.pop("underlying", ())) - {""})
    if len(names) > 1:
        raise Question(
            f"{quotes.name} has {len(names)} underlyings: {listed([shown(name) for name in names])}. "
            "Pick one with --underlying.",
            underlying=names[0],
        )
    if "is stem" in quotes:  # part of a contract's name, which other files would not call the underlying
        quotes.underlying = None if quotes.columns.pop("is stem").any() else next(iter(names), None)


def _drop_faults(quotes: Quotes) -> None:
    faults = quotes.columns.pop("fault", None)
    if faults is None or not (bad := faults >= 0).any():
        return
    message = quotes.describe_fault(int(faults[bad][0]))
    if quotes.tidy or bad.mean() > 0.2:  # that many is a misreading, not noise
        raise InputError(message)
    quotes.drop(bad, "unreadable")
    quotes.notes.append(f"Unreadable quotes are dropped. The first is {message}")


def _drop_unpriced(quotes: Quotes) -> None:
    def has(name: str) -> np.ndarray:
        return quotes[name] > 0 if name in quotes else np.zeros(len(quotes), bool)

    if "bid" in quotes and not quotes.finished:
        blank = np.isnan(quotes["bid"]) & np.isnan(quotes["ask"])
        if quotes.tidy and not has("bid").all():
            call, put = straddles(quotes)
            quotes["has_twin"] = np.isin(np.arange(len(quotes)), [call, put])
        quotes.drop(~blank & ~has("bid"), "zero bid")
        quotes.drop(has("bid") & ~has("ask"), "no ask")
        quotes.drop(quotes["bid"] > quotes["ask"], "crossed", "Check that bid and ask are not swapped.")
        quotes["price"] = quotes.mid()
    elif "price" in quotes:
        quotes["price"] = np.where(has("price"), quotes["price"], np.nan)
    quotes.drop(~has("price") & ~has("iv"), "no price")
    if "price" in quotes and not has("price").any():
        del quotes.columns["price"]


def _drop_untraded(quotes: Quotes) -> None:
    """Without a trade that day, a closing price is an old one or the exchange's own theory."""
    idle = quotes.columns.pop("untraded", None)
    if idle is None or not idle.any():
        return
    if _is_one_curve(quotes, idle):
        return
    if np.sum(~idle) < _FEWEST_TRADED:
        quotes.notes.append(
            "Next to no contracts traded that day, so the prices may be stale or theoretical."
        )
        return
    quotes.drop(idle, "untraded")
    quotes.notes.append(
        f"{idle.sum():,} untraded contracts are dropped, since their prices are stale or theoretical. "
        "To keep them, name the prices' column with --columns 'price=HEADER'."
    )


def _is_one_curve(quotes: Quotes, idle: np.ndarray) -> bool:
    """Whether prices run smoothly from traded strikes to untraded ones, as where an exchange fits them to trades."""
    order = np.lexsort((quotes["strike"], quotes["is_call"], quotes["maturity"]))
    if "price" not in quotes or len(order) < 5:
        return False
    five = sliding_window_view(order, 5)
    strike, price = quotes["strike"][five], quotes["price"][five]
    is_judged = (np.diff(strike) > 0).all(axis=1) & (np.ptp(quotes["maturity"][five], axis=1) == 0)
    is_judged &= (idle[five[:, 1]] != idle[five[:, 2]]) & (
        price[:, 2] > 1e-3 * strike[:, 2]
    )  # well above a tick
    # How far each log price is off its neighbours' line. On one curve that changes little from strike to strike.
    share = np.diff(strike)[:, :-1] / (strike[:, 2:] - strike[:, :-2])
    logs = np.log(price)
    bend = logs[:, 1:-1] - logs[:, :-2] - share * (logs[:, 2:] - logs[:, :-2])
    roughness = abs(np.diff(bend, 2))[is_judged] / 2
    return len(roughness) >= 4 and bool(np.percentile(roughness, 75) < 0.02)


def how_to_split(quotes: Quotes) -> str:
    """The remedy for a file that mixes underlyings under no header that we know."""
    if offer := quotes.offers.get("underlying"):
        return f"Pick one with --underlying:{offer}"
    return "Add a column that tells them apart, or put each in its own file."


def _drop_duplicates(quotes: Quotes) -> None:
    """Of several quotes for one contract, keep the latest, then the tightest, then the first."""
    contract = [quotes[name] for name in ("is_call", "strike", "maturity")]
    preference = [quotes["ask"] - quotes["bid"]] if "bid" in quotes else []
    preference += [-quotes["clock"]] if "clock" in quotes else []
    order = np.lexsort((*preference, *contract))
    before, after = order[:-1], order[1:]
    repeated = np.all([key[before] == key[after] for key in contract], axis=0)
    if not repeated.any():
        return
    before, after = before[repeated], after[repeated]
    value = quotes["price" if "price" in quotes else "iv"]
    conflict = abs(value[after] / value[before] - 1) > 0.03
    if "clock" in quotes and (later := quotes["clock"][before] != quotes["clock"][after]).any():
        conflict &= ~later
        quotes.notes.append("Contracts are quoted at several times of day, and the latest quote is kept.")
    if conflict.sum() > max(3, 0.2 * len(quotes)):
        first, second = sorted(quotes["row"][[before[conflict][0], after[conflict][0]]])
        raise InputError(
            f"{quotes.name} quotes {conflict.sum():,} contracts twice at different prices (rows {first} and "
            f"{second}), so it seems to mix days, expiries or underlyings.{quotes.offers.get('date', '')} "
            f"{how_to_split(quotes)}{' To take one matrix out of several, see docs/reshaping.md.' * quotes.matrix}"
        )
    duplicate = np.zeros(len(quotes), bool)
    duplicate[after] = True
    quotes.drop(duplicate, "duplicate")
