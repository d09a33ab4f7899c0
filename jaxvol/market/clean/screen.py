"""Drop what is not a live quote of the wanted underlying, before anything is inferred from prices."""

import numpy as np

from jaxvol.errors import InputError, unknown_name
from jaxvol.market.options import ReadOptions
from jaxvol.market.parse.symbols import family
from jaxvol.market.quotes import Quotes
from jaxvol.tables.text import listed, shown

_EXPIRED = (
    "Check the expiries and the quote date. For options that expire that day, give --date with the time too."
)


def screen(quotes: Quotes, options: ReadOptions) -> None:
    """Leaves one quote per contract, with its mid in `price` (NaN where only a vol is given)."""
    if options.underlying:
        _pick_underlying(quotes, options.underlying)
    _drop_faults(quotes)
    if "adjusted" in quotes:
        quotes.drop(quotes.columns.pop("adjusted"), "adjusted contract")
    _require_one_underlying(quotes)
    quotes.drop(quotes["maturity"] <= 0, "expired", _EXPIRED)
    _drop_unpriced(quotes)
    _drop_duplicates(quotes)


def _pick_underlying(quotes: Quotes, wanted: str) -> None:
    if "underlying" not in quotes:
        raise InputError(
            f"{quotes.name} has no column that names {shown(wanted)}. Leave out --underlying, "
            "or name the column with --columns 'underlying=HEADER'."
        )
    other = quotes["underlying"] != family(wanted)
    if other.all():
        raise unknown_name("underlying", wanted, sorted(set(quotes["underlying"]))[:50])
    quotes.drop(other, "another underlying")


def _require_one_underlying(quotes: Quotes) -> None:
    names = sorted(set(quotes.columns.pop("underlying", ())) - {""})
    if len(names) > 1:
        raise InputError(
            f"{quotes.name} has {len(names)} underlyings: {listed([shown(name) for name in names])}. "
            "Pick one with --underlying."
        )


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
        quotes.drop(~blank & ~has("bid"), "zero bid")
        quotes.drop(has("bid") & ~has("ask"), "no ask")
        quotes.drop(quotes["bid"] > quotes["ask"], "crossed", "Check that bid and ask are not swapped.")
        quotes["price"] = quotes.mid()
    elif "price" in quotes:
        quotes["price"] = np.where(has("price"), quotes["price"], np.nan)
    quotes.drop(~has("price") & ~has("iv"), "no price")
    if "price" in quotes and not has("price").any():
        del quotes.columns["price"]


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
            f"{second}), so it seems to mix days, expiries or underlyings. Add the column that tells them "
            "apart, name it with --columns 'date=HEADER' (or expiry), or pick one with --underlying."
        )
    duplicate = np.zeros(len(quotes), bool)
    duplicate[after] = True
    quotes.drop(duplicate, "duplicate")
