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
        settings=_settings(fits),
        tables=tables,
    )


def notebook_summary(fit: "Fit") -> str:
    """A fragment of HTML in the notebook's own table style. It draws nothing, so it shows at once."""
    return fill("notebook.html", fit=fit, tables=tables)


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
