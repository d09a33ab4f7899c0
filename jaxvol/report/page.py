"""The HTML report of one fit, or of several models' fits to one chain."""

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from jaxvol.errors import InputError
from jaxvol.report import tables
from jaxvol.report.html import DRAWING, fill

if TYPE_CHECKING:
    from jaxvol.calibration.fit import Fit


def render(fits: Sequence["Fit"]) -> str:
    """One page that needs no network and runs no script. Any thread may call this."""
    from jaxvol.report.pictures import draw_pictures
    from jaxvol.report.style import colour

    if not fits:
        raise InputError("A report needs at least one fit.")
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
        parameters=_described_parameters(fits),
        settings=_settings(fits),
        tables=tables,
    )


def notebook_summary(fit: "Fit") -> str:
    """A fragment of HTML in the notebook's own table style. It draws nothing, so it shows at once."""
    return fill("notebook.html", fit=fit, tables=tables)


def _described_parameters(fits: Sequence["Fit"]) -> tables.Table:
    """For one fit, with each parameter's meaning. One name may mean different things in different models."""
    header, rows = tables.parameters(fits)
    if len(fits) > 1:
        return tables.Table(header, rows)
    specs = fits[0].model.parameters()
    meanings = ["" if "[1]" in key else specs[key.partition("[")[0]].meaning for key, *_ in rows]
    return tables.Table(
        [*header, "Meaning"], [[*row, text] for row, text in zip(rows, meanings, strict=True)]
    )


def _settings(fits: Sequence["Fit"]) -> tables.Table:
    def shown(key: str, value: Any) -> str:
        if value is None:
            return tables.ABSENT
        if key in ("start", "weights"):
            return "given"
        return value if isinstance(value, str) else json.dumps(value)

    columns = [fit.settings | fit.versions for fit in fits]
    keys = dict.fromkeys(key for column in columns for key, value in column.items() if value is not None)
    rows = [[key, *(shown(key, column.get(key)) for column in columns)] for key in keys]
    return tables.Table(["Setting", *tables.labels(fits)], rows)
