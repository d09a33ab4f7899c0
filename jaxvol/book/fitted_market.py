"""What a fit says of its market, for contracts that do not say it themselves."""

import functools
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxvol.inputs.curve import Curve, escrow, moved_curve, summary_curve
from jaxvol.tables.dates import to_date


@dataclass(frozen=True)
class FittedMarket:
    """`summary` is the fit's `data`. Unless `is_chosen`, it serves only where there is no spot."""

    summary: Mapping[str, Any]
    is_chosen: bool = False

    @functools.cached_property
    def curve(self) -> Curve:
        return summary_curve(self.summary)

    @property
    def date(self) -> str | None:
        return self.summary.get("date") if isinstance(self.summary, Mapping) else None

    def carry(
        self, spot: np.ndarray, maturity: np.ndarray, rate: np.ndarray, dividend_yield: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rate and the yield, from the curve where they are NaN. A rate alone leaves the forward as it is."""
        on_curve = self.curve.rate(maturity)
        rate = np.where(np.isnan(rate), on_curve, rate)
        implied = moved_curve(self.curve, spot).dividend_yield(maturity) + (rate - on_curve)
        return rate, np.where(np.isnan(dividend_yield), implied, dividend_yield)

    def pays_cash(self, maturity: np.ndarray) -> np.ndarray:
        """Whether the fit has a cash dividend up to each maturity."""
        return escrow(self.curve, 0.0, maturity) > 0

    def quoted_maturities(
        self, expiry: np.ndarray, is_morning: np.ndarray | None, counted: np.ndarray
    ) -> np.ndarray:
        """`counted`, but with the fit's own maturity, which may count hours, for an expiry that it quoted.

        `expiry` is in days, and `is_morning` is None if the contracts do not say when they settle.
        """
        rows = self.summary["expiries"]
        counts = Counter(row["expiry"] for row in rows)
        quoted = {row["expiry"]: row["maturity"] for row in rows if counts[row["expiry"]] == 1}
        maturity = counted.copy()
        for day in np.unique(expiry[np.isfinite(expiry)]):
            close, morning = (quoted.get(f"{to_date(day)}{suffix}") for suffix in ("", " AM"))
            if is_morning is None:
                cases = [(close or morning, expiry == day)]
            else:
                cases = [(close, (expiry == day) & ~is_morning), (morning, (expiry == day) & is_morning)]
            for years, is_case in cases:
                if years:
                    maturity[is_case] = years
        return maturity
