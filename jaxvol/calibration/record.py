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
from typing import Any, Self

import jax
import numpy as np
import pandas as pd

import jaxvol
from jaxvol.errors import InputError
from jaxvol.files import write_text
from jaxvol.inputs.curve import Curve, summary_curve
from jaxvol.models import model_from_dict
from jaxvol.models.base import Model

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
class FitRecord:
    """The fields of a `Fit`, which documents them. The calibrator, studies and reports need no more than these."""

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
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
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
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save`, `--out` or `--json` wrote.

        Args:
            path: The JSON file.

        Returns:
            The fit.

        Raises:
            InputError: If the file cannot be read, is not a fit, or is of a later format.
        """
        return cls.from_dict(_read_json(path))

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
