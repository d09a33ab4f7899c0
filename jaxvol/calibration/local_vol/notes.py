"""What a fit says where its surface misses the quotes, or its leverage misses the surface."""

import numpy as np
import pandas as pd

from jaxvol.calibration.local_vol.contradictions import contradictions
from jaxvol.calibration.local_vol.smiles import bids_and_asks
from jaxvol.calibration.objective.layout import Layout
from jaxvol.errors import worded
from jaxvol.market.chain import Chain
from jaxvol.models.parts import WithEvents
from jaxvol.numerics.black import black_price

_NOTICEABLE = 0.005  # as a fraction of the vol: 0.1 points at 20%
_FEW = 0.01  # of the quotes, which a smooth surface may leave outside their spreads
_EXAMPLES, _LISTED = 3, 20


def window_notes(chain: Chain) -> list[str]:
    """A surface knows nothing beyond its quotes, so it says which of the market's were kept from it."""
    counts = {
        "far strikes": chain.dropped.get("outside the strike window", 0),
        "short expiries": chain.dropped.get("maturity too short", 0)
        * (chain.quotes["maturity"].min() >= 2 / 365),
    }
    if not (missing := " and ".join(name for name, count in counts.items() if count)):
        return []
    return [
        worded(
            f"The surface was fitted without its {'wings' if counts['far strikes'] else 'front'}: the chain leaves "
            f"out {missing}, {sum(counts.values()):,} quotes in all. Prices there are extrapolated, and the share "
            "inside the spread does not count them. To fit them too, read the chain with --whole-market and no "
            "window."
        )
    ]


def smaller_moves(fitted: WithEvents, used: WithEvents) -> str:
    before, after = (", ".join(f"{move:.3g}" for move in np.ravel(each.move)) for each in (fitted, used))
    return (
        f"Under Heston the events have a move of {before}, which is more variance than the quotes allow between the "
        f"expiries around them. The surface was fitted with {after}. Check the events' dates, or fix the move."
    )


def surface_notes(
    chain: Chain, layout: Layout, counts: np.ndarray, time_value: np.ndarray, vol: np.ndarray
) -> list[str]:
    """Of the quotes for which `counts` is true. One with no spread is missed if its error is noticeable."""
    quotes, sides = chain.quotes, bids_and_asks(chain, layout)
    has_spread = np.isfinite(sides).all(0)
    mid = black_price(1.0, layout.strike, layout.maturity, layout.iv, layout.strike >= 1)
    bid, ask = np.where(counts, np.where(has_spread, sides, mid), np.nan)
    is_missed = ((time_value < bid) | (time_value > ask)) & (
        has_spread | (abs(vol / layout.iv - 1) > _NOTICEABLE)
    )
    if not is_missed.any():
        return []
    notes = []
    groups = [list(group) for group in contradictions(layout, bid, ask) if is_missed[list(group)].any()]
    involved = np.unique([quote for group in groups for quote in group]).astype(int)
    if groups:
        names = [[_named(quotes, quote) for quote in group] for group in groups[:_EXAMPLES]]
        examples = "; ".join(
            f"{first} is too dear beside {' and '.join(rest) or 'the forward'}" for first, *rest in names
        )
        rows = ", ".join(map(str, quotes["row"].to_numpy()[involved[:_LISTED]])) + ", ..." * (
            len(involved) > _LISTED
        )
        notes.append(
            f"{len(involved):,} quotes contradict each other, so no surface without arbitrage matches them all: "
            f"{examples}. They are in rows {rows}. Check them, or give them a weight of 0."
        )
    is_missed[involved] = False
    if (is_missed := is_missed & has_spread).sum() > _FEW * counts.sum():
        notes.append(
            f"A smooth surface leaves {is_missed.sum():,} quotes outside their spreads that contradict no others: "
            f"{_where(quotes, is_missed, vol - layout.iv)}. Their spreads may be too narrow, or their prices stale."
        )
    return notes


def leverage_notes(
    chain: Chain, mixing: float, surface_vol: np.ndarray, vol: np.ndarray, half_spread: np.ndarray
) -> list[str]:
    """Both vols are at the quotes' strikes."""
    is_off = ~(abs(vol - surface_vol) <= np.maximum(half_spread, _NOTICEABLE * surface_vol))
    if not is_off.any():
        return []
    return [
        f"At a mixing of {mixing:g} the leverage does not reprice the local vol surface at {is_off.sum():,} of "
        f"{len(vol):,} quotes: {_where(chain.quotes, is_off, vol - surface_vol)}. {lower_mixing(mixing)}"
    ]


def lower_mixing(mixing: float) -> str:
    return f'Try a lower mixing, such as fixed={{"mixing": {min(0.6 * mixing, 1.0):.2g}}}.'


def _where(quotes: pd.DataFrame, is_off: np.ndarray, error: np.ndarray) -> str:
    off, worst = quotes[is_off].sort_values("maturity"), int(np.where(is_off, abs(error), -1.0).argmax())
    expiries = " to ".join(dict.fromkeys(map(str, off["expiry"].iloc[[0, -1]])))
    return (
        f"they have expiries {expiries} and strikes {off['strike'].min():g} to {off['strike'].max():g}, and the "
        f"worst is off by {100 * error[worst]:+.2f} vol points, at {_named(quotes, worst)}"
    )


def _named(quotes: pd.DataFrame, index: int) -> str:
    quote = quotes.iloc[index]
    return f"the {quote['strike']:g} {quote['type']} of {quote['expiry']}"
