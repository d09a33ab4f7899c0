"""The HTML report of one fit, or of several models' fits to one chain, and a table that compares fits."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from jaxvol.errors import InputError
from jaxvol.files import check_suffix, write_text
from jaxvol.report import tables
from jaxvol.report.html import DRAWING, fill
from jaxvol.runtime.process import with_default_settings

if TYPE_CHECKING:
    import pandas as pd

    from jaxvol.calibration.record import FitRecord


@with_default_settings
def compare_fits(fits: Iterable[FitRecord]) -> pd.DataFrame:
    """A table of fits, of one chain or of several.

    Args:
        fits: What `calibrate` or `Fit.load` returned.

    Returns:
        A row for each fit, in order, under its model's name. The columns are the chain's `source` and `date`,
        the `status`, each of `metrics` (an `iv_rmse` of 0.0063 is 0.63 vol points), the count of `warnings`,
        and the parameters, NaN where a model lacks one.

    Raises:
        InputError: If there is no fit, or an item is something else.

    Example:
        >>> import jaxvol
        >>> fit = jaxvol.calibrate(jaxvol.read_chain("data/sample_chain.csv"), "heston")
        >>> print(f"{jaxvol.compare_fits([fit]).loc['heston', 'iv_rmse']:.4f}")
        0.0023
    """
    import pandas as pd

    fits = _listed(fits)
    summaries = [
        {"source": fit.data["source"], "date": fit.data["date"], "status": fit.status}
        | fit.metrics
        | {"warnings": len(fit.warnings)}
        for fit in fits
    ]
    values = [{name: value for name, value, *_ in tables.estimates(fit)} for fit in fits]
    index = pd.Index(tables.labels(fits), name="model")
    return pd.concat([pd.DataFrame(summaries, index), pd.DataFrame(values, index)], axis=1)


def write_report(fits: FitRecord | Iterable[FitRecord], path: str | os.PathLike[str]) -> None:
    """Write the HTML report that `jaxvol calibrate --report` does: one file, with no script or link outside it.

    Args:
        fits: One fit, or several of one chain to show side by side.
        path: The file, which is replaced whole or not at all.

    Raises:
        InputError: If the fits are of different quotes, or the file cannot be written or is named as another
            format, such as .pdf.

    Example:
        >>> import jaxvol
        >>> fit = jaxvol.calibrate(jaxvol.read_chain("data/sample_chain.csv"), "heston")
        >>> jaxvol.write_report(fit, "fit.html")
    """
    if isinstance(fits, str | os.PathLike) and not isinstance(path, str | os.PathLike):
        raise InputError(f"The fits come first and the path second: write_report(fit, {os.fspath(fits)!r}).")
    check_suffix(path, ".html", ".htm")
    write_text(path, render(fits))


@with_default_settings
def render(fits: FitRecord | Iterable[FitRecord]) -> str:
    """One page that needs no network and runs no script. Any thread may call this."""
    from jaxvol.report.pictures import draw_pictures
    from jaxvol.report.style import colour

    fits = _listed(fits)
    if any(fit.data["expiries"] != fits[0].data["expiries"] for fit in fits):
        raise InputError("These fits are of different quotes. Compare fits of one chain.")
    with DRAWING:
        pictures = draw_pictures(fits)
    return fill(
        "fit.html",
        fits=fits,
        names=tables.labels(fits),
        colours=[colour(index) for index in range(len(fits))],
        data=fits[0].data,
        pictures=pictures,
        settings=_settings(fits),
        tables=tables,
    )


def notebook_summary(fit: FitRecord) -> str:
    """A fragment of HTML in the notebook's own table style. It draws nothing, so it shows at once."""
    return fill("notebook.html", fit=fit, tables=tables)


def _listed(fits: Any) -> list[FitRecord]:
    from jaxvol.calibration.record import FitRecord

    is_many = isinstance(fits, Iterable) and not isinstance(fits, str)
    listed = list(fits.values() if isinstance(fits, dict) else fits) if is_many else [fits]
    if not listed:
        raise InputError("A report or a comparison needs at least one fit.")
    for item in listed:
        if not isinstance(item, FitRecord):
            raise InputError(f"Pass fits from jaxvol.calibrate or jaxvol.Fit.load, not {item!r:.200}.")
    return listed


def _settings(fits: Sequence[FitRecord]) -> tables.TextTable:
    def shown(key: str, value: Any) -> str:
        if value is None:
            return tables.ABSENT
        if key in ("start", "prior", "weights"):
            return "given"
        return value if isinstance(value, str) else json.dumps(value)

    columns = [fit.settings | fit.versions for fit in fits]
    keys = dict.fromkeys(key for column in columns for key, value in column.items() if value is not None)
    rows = [[key, *(shown(key, column.get(key)) for column in columns)] for key in keys]
    return tables.TextTable(["Setting", *tables.labels(fits)], rows)
