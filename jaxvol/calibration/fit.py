"""The result of a calibration, and its stored form."""

from __future__ import annotations

import copy
import functools
import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike

import jaxvol
from jaxvol.calibration.expiries import maturities_of
from jaxvol.errors import InputError
from jaxvol.files import write_text
from jaxvol.models import model_from_dict
from jaxvol.models.base import Model
from jaxvol.pricing.curve import Curve, summary_curve

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxvol.market.chain import Chain
    from jaxvol.pricing.sensitivities import Greeks

FORMAT = 1
_PLAIN_FIELDS = (
    "metrics",
    "status",
    "warnings",
    "standard_errors",
    "errors",
    "history",
    "settings",
    "data",
    "versions",
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """A fitted model, repriced at full accuracy.

    Attributes:
        model: The fitted parameters.
        metrics: `quotes`, `iv_rmse` (0.0063 is 0.63 vol points), `iv_bias`, `iv_max_error` and `price_mse`,
            all unweighted; `loss`, the weighted mean square that was minimised; and `inside_spread`, the
            share of model prices between bid and ask, where the chain has those. A search adds
            `starts_at_optimum`; a prior, its `penalty` and the `free_loss` without it; and a shared fit,
            `shared_chains`.
        quotes: The chain's quotes, with `model_price`, `model_iv`, `price_error` and `iv_error` (model less market).
        status: "converged", "iteration-limit" or "unrefined".
        warnings: Parameters on a bound, not identified or fixed by default, and the like.
        standard_errors: By parameter, in its shape; None where it is fixed or on a bound.
        errors: Lists of metrics by "expiry" and by "moneyness" (strike over forward).
        history: The swarm's best loss after each generation.
        settings: The arguments of `calibrate` that reproduce the fit.
        data: The chain's summary: its source, what was inferred and what was dropped.
        versions: Of jaxvol and JAX.

    Example:
        >>> import jaxvol
        >>> fit = jaxvol.calibrate(jaxvol.read_chain("data/sample_chain.csv"), "heston")
        >>> print(f"{100 * fit.metrics['iv_rmse']:.2f} {fit.price(strike=5000, expiry='2025-12-19'):.0f}")
        0.23 266
    """

    model: Model
    metrics: dict[str, Any]
    quotes: pd.DataFrame
    status: str
    warnings: list[str]
    standard_errors: dict[str, Any]
    errors: dict[str, list[dict[str, Any]]]
    history: list[float | None]
    settings: dict[str, Any]
    data: dict[str, Any]
    versions: dict[str, str] = field(
        default_factory=lambda: {"jaxvol": jaxvol.__version__, "jax": jax.__version__}
    )

    @functools.cached_property
    def curve(self) -> Curve:
        """The chain's spot, forwards and discount factors, for any pricer's `curve=`."""
        return summary_curve(self.data)

    def price(
        self,
        *,
        strike: ArrayLike,
        maturity: ArrayLike | None = None,
        expiry: Any = None,
        is_call: ArrayLike = True,
        spot: ArrayLike | None = None,
    ) -> Array:
        """European prices under the fitted model, on the fit's own curve.

        Args:
            strike: In the spot's currency. The arguments broadcast.
            maturity: In years from the fit's date.
            expiry: In place of `maturity`, dates or ISO text. One that was quoted keeps its quotes' maturity,
                and any other is calendar days from the fit's date over 365.
            is_call: True for a call, False for a put.
            spot: Another spot than the chain's. The forwards move in proportion.

        Returns:
            Discounted prices, as from `jaxvol.price`.

        Raises:
            InputError: If an argument is out of range, or an expiry is not a date from the fit's own on.

        Example:
            >>> import jaxvol
            >>> fit = jaxvol.calibrate(jaxvol.read_chain("data/sample_chain.csv"), "heston")
            >>> print(f"{fit.price(strike=4800, maturity=0.5, is_call=False):.0f}")
            131
        """
        return jaxvol.price(self.model, **self._terms(strike, maturity, expiry, spot), is_call=is_call)

    def greeks(
        self,
        *,
        strike: ArrayLike,
        maturity: ArrayLike | None = None,
        expiry: Any = None,
        is_call: ArrayLike = True,
        spot: ArrayLike | None = None,
    ) -> Greeks:
        """European prices and their derivatives, on the fit's own curve.

        Args:
            strike: In the spot's currency. The arguments broadcast.
            maturity: In years from the fit's date.
            expiry: In place of `maturity`, dates or ISO text. One that was quoted keeps its quotes' maturity,
                and any other is calendar days from the fit's date over 365.
            is_call: True for a call, False for a put.
            spot: Another spot than the chain's. The forwards move in proportion.

        Returns:
            The named tuple of `jaxvol.greeks`.

        Raises:
            InputError: If an argument is out of range, or an expiry is not a date from the fit's own on.

        Example:
            >>> import jaxvol
            >>> fit = jaxvol.calibrate(jaxvol.read_chain("data/sample_chain.csv"), "heston")
            >>> print(f"{fit.greeks(strike=5000, maturity=0.5).delta:.2f}")
            0.67
        """
        return jaxvol.greeks(self.model, **self._terms(strike, maturity, expiry, spot), is_call=is_call)

    def implied_vol(
        self,
        *,
        strike: ArrayLike,
        maturity: ArrayLike | None = None,
        expiry: Any = None,
        spot: ArrayLike | None = None,
    ) -> Array:
        """The fitted model's Black-Scholes vols, on the fit's own curve.

        Args:
            strike: In the spot's currency. The arguments broadcast.
            maturity: In years from the fit's date.
            expiry: In place of `maturity`, dates or ISO text. One that was quoted keeps its quotes' maturity,
                and any other is calendar days from the fit's date over 365.
            spot: Another spot than the chain's. The forwards move in proportion.

        Returns:
            Vols, where 0.2 is 20%. Where one is NaN, `jaxvol.model_vol_with_error` says why.

        Raises:
            InputError: If an argument is out of range, or an expiry is not a date from the fit's own on.

        Example:
            >>> import jaxvol
            >>> fit = jaxvol.calibrate(jaxvol.read_chain("data/sample_chain.csv"), "heston")
            >>> print(f"{fit.implied_vol(strike=4000, maturity=0.5):.2f}")
            0.23
        """
        return jaxvol.model_vol(self.model, **self._terms(strike, maturity, expiry, spot))

    def density(
        self,
        *,
        strike: ArrayLike,
        maturity: ArrayLike | None = None,
        expiry: Any = None,
        spot: ArrayLike | None = None,
    ) -> Array:
        """The risk-neutral density of the underlying's price at a maturity, from the model's transform.

        Args:
            strike: In the spot's currency. The arguments broadcast.
            maturity: In years from the fit's date.
            expiry: In place of `maturity`, dates or ISO text. One that was quoted keeps its quotes' maturity,
                and any other is calendar days from the fit's date over 365.
            spot: Another spot than the chain's. The forwards move in proportion.

        Returns:
            Probability per unit of price at each strike, so that it integrates to 1. It is NaN at a maturity
            of 0, and where its estimated error passes about 1% of its peak.

        Raises:
            InputError: If an argument is out of range, or an expiry is not a date from the fit's own on.

        Example:
            >>> import jaxvol
            >>> fit = jaxvol.calibrate(jaxvol.read_chain("data/sample_chain.csv"), "heston")
            >>> print(f"{fit.density(strike=5000, maturity=0.5):.4f}")
            0.0007
        """
        from jaxvol.pricing.surface import density

        return density(self.model, **self._terms(strike, maturity, expiry, spot))

    def update(self, chain: Chain, *, weights: ArrayLike | None = None) -> Fit:
        """Refit only the state to a newer chain: `v0`, a moving level's value, and the regime.

        Args:
            chain: From `read_chain`. It is fitted under this fit's loss, and its bounds on the state.
            weights: One per row of `chain.quotes`, on the squared errors. Default: its `weight` column.

        Returns:
            A `Fit` of that chain, whose structural parameters are exactly this one's.

        Raises:
            InputError: If the model has no state, or its structure does not price every quote.

        Example:
            >>> import jaxvol
            >>> chain = jaxvol.read_chain("data/sample_chain.csv")
            >>> fit = jaxvol.calibrate(chain, "heston")
            >>> later = fit.update(chain.select(chain.quotes["maturity"] < 0.2))
            >>> later.model.kappa == fit.model.kappa, later.model.v0 == fit.model.v0
            (True, False)
        """
        from jaxvol.calibration.state import update_plan
        from jaxvol.runtime.plans import run_plan

        return run_plan(update_plan(self.model, self.settings, chain, weights))

    def _terms(self, strike: Any, maturity: Any, expiry: Any, spot: Any) -> dict[str, Any]:
        if (maturity is None) == (expiry is None):
            raise InputError("Give either maturity= in years, or expiry= as dates.")
        return {
            "curve": self.curve if spot is None else self.curve.with_spot(spot),
            "strike": strike,
            "maturity": maturity if expiry is None else maturities_of(expiry, self.data),
        }

    def to_dict(self, *, quotes: bool = False) -> dict[str, Any]:
        """The JSON form.

        Args:
            quotes: Whether to include the table of quotes.

        Returns:
            Plain dicts, lists and numbers, with None for what is not finite.
        """
        plain = {name: getattr(self, name) for name in _PLAIN_FIELDS}
        table = {"quotes": {name: self.quotes[name].tolist() for name in self.quotes}} if quotes else {}
        return json_ready({"format": FORMAT, "model": self.model.to_dict(), **plain, **table})

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Fit:
        """The fit that `to_dict` describes.

        Args:
            stored: The JSON form.

        Returns:
            The fit. Its `quotes` is empty if the table was left out.

        Raises:
            InputError: If this is not a fit, or is of a later format.
        """
        _check_format(stored)
        if missing := [name for name in ("model", *_PLAIN_FIELDS) if name not in stored]:
            raise InputError(
                f"This fit lacks {', '.join(missing)}. Pass what `jaxvol calibrate --out` wrote."
            )
        columns = stored.get("quotes", {})
        table = pd.DataFrame(
            {name: [np.nan if x is None else x for x in column] for name, column in columns.items()}
        )
        plain = {name: copy.deepcopy(stored[name]) for name in _PLAIN_FIELDS}
        return cls(model=model_from_dict(stored["model"]), quotes=table, **plain)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole fit, quotes included, as JSON.

        Args:
            path: The file, which is replaced whole or not at all.

        Raises:
            InputError: If the file cannot be written.
        """
        parts = (
            f" {json.dumps(key)}: {json.dumps(value)}" for key, value in self.to_dict(quotes=True).items()
        )
        write_text(path, "{\n" + ",\n".join(parts) + "\n}\n")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Fit:
        """Read what `save`, `--out` or `--json` wrote.

        Args:
            path: The JSON file.

        Returns:
            The fit.

        Raises:
            InputError: If the file cannot be read, is not a fit, or is of a later format.
        """
        return cls.from_dict(_read_json(path))

    def plot(self) -> Figure:
        """Smiles, residuals, the term structure and the search's convergence, as a Matplotlib figure."""
        from jaxvol.report.figures import overview

        return overview(self)

    def _repr_html_(self) -> str:
        from jaxvol.report.page import notebook_summary

        return notebook_summary(self)

    def __repr__(self) -> str:
        return (
            f"<Fit {self.model!r}: {self.status}, implied-vol RMSE {100 * self.metrics['iv_rmse']:.4f} vol points "
            f"on {self.metrics['quotes']:,} quotes, {len(self.warnings)} warnings>"
        )


def model_in(stored: Any) -> Model:
    """The model in the JSON form of a fit or of a bare model."""
    if isinstance(stored, Mapping) and isinstance(stored.get("model"), Mapping):
        _check_format({"format": FORMAT, **stored})
        stored = stored["model"]
    return model_from_dict(stored)


def summary_in(stored: Any) -> dict[str, Any] | None:
    """The chain's summary in the JSON form of a fit, for `summary_curve` and `maturities_of`. A bare model has none."""
    return stored.get("data") if isinstance(stored.get("model"), Mapping) else None


def read_model(path: str | os.PathLike[str]) -> Model:
    """The model in a JSON file that holds a fit or a bare model."""
    return read_model_and_summary(path)[0]


def read_model_and_summary(path: str | os.PathLike[str]) -> tuple[Model, dict[str, Any] | None]:
    stored = _read_json(path)
    try:
        return model_in(stored), summary_in(stored)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def json_ready(value: Any) -> Any:
    """Plain Python containers and numbers, with None for what is not finite."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _check_format(stored: Any) -> None:
    version = stored.get("format") if isinstance(stored, Mapping) else None
    if not isinstance(version, int):
        raise InputError('This is not a fit: it has no "format". Pass what `jaxvol calibrate --out` wrote.')
    if version != FORMAT:
        raise InputError(
            f"This fit has format {version}, and this jaxvol reads format {FORMAT}. Upgrade jaxvol."
        )


def _read_json(path: str | os.PathLike[str]) -> Any:
    try:
        return json.loads(Path(path).read_bytes())  # bytes, so that UTF-16 and byte-order marks are detected
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not JSON ({error}). Pass what `jaxvol calibrate --out` wrote.") from None
