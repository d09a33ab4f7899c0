"""The result of a calibration, and its stored form."""

import copy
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

import jaxvol
from jaxvol.errors import InputError
from jaxvol.files import write_text
from jaxvol.models import model_from_dict
from jaxvol.models.base import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
            share of model prices between bid and ask, where the chain has those.
        quotes: The chain's quotes, with `model_price`, `model_iv`, `price_error` and `iv_error` (model less market).
        status: "converged", "iteration-limit" or "unrefined".
        warnings: Parameters on a bound, not identified or fixed by default, and the like.
        standard_errors: By parameter, in its shape; None where it is fixed or on a bound.
        errors: Lists of metrics by "expiry" and by "moneyness" (strike over forward).
        history: The global search's best loss after each generation.
        settings: The arguments of `calibrate` that reproduce the fit.
        data: The chain's summary: its source, what was inferred and what was dropped.
        versions: Of jaxvol and JAX.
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

    def to_dict(self, *, quotes: bool = False) -> dict[str, Any]:
        """The JSON form, with the table of quotes on request."""
        plain = {name: getattr(self, name) for name in _PLAIN_FIELDS}
        table = {"quotes": {name: self.quotes[name].tolist() for name in self.quotes}} if quotes else {}
        return json_ready({"format": FORMAT, "model": self.model.to_dict(), **plain, **table})

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Fit":
        """The fit that `to_dict` describes. Its `quotes` is empty if the table was left out."""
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
        """Write the whole fit, quotes included, as JSON."""
        parts = (
            f" {json.dumps(key)}: {json.dumps(value)}" for key, value in self.to_dict(quotes=True).items()
        )
        write_text(path, "{\n" + ",\n".join(parts) + "\n}\n")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Fit":
        """Read what `save`, `--out` or `--json` wrote."""
        return cls.from_dict(_read_json(path))

    def plot(self) -> "Figure":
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


def read_model(path: str | os.PathLike[str]) -> Model:
    """The model in a JSON file that holds a fit or a bare model."""
    stored = _read_json(path)
    try:
        return model_in(stored)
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
