"""The report's figures. Each is an image of its own, so that the page can reflow them to any width."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxvol.calibration.record import FitRecord
from jaxvol.models.local_vol import has_surface
from jaxvol.report import charts, local_vol, surfaces
from jaxvol.report.forward_variance import draw_forward_variance
from jaxvol.report.html import embed
from jaxvol.report.smiles import Smile, draw_smile, prepare_axes, smiles_of
from jaxvol.report.style import HALF_PAGE, new_figure


class Pictures(NamedTuple):
    """Sources of images. Fits stored without their quotes have only the first two."""

    convergence: str | None
    local_vols: Sequence[tuple[int, str, str | None]]  # a fit's position, its local vol and its leverage
    smiles: Sequence[str] = ()
    residuals: Sequence[str] = ()
    term_structure: str | None = None
    forward_variance: str | None = None
    surfaces: Sequence[tuple[str, str]] = ()  # each fit's vols and its densities
    spread_errors: Sequence[tuple[int, str]] = ()  # of the fits with a local vol


def draw_pictures(fits: Sequence[FitRecord]) -> Pictures:
    tables = {i: local_vol.tables_of(fit.model) for i, fit in enumerate(fits) if has_surface(fit.model)}
    local_vols = [
        (
            i,
            _chart(local_vol.draw_local_vol, each),
            None if each.leverage is None else _chart(local_vol.draw_leverage, each),
        )
        for i, each in tables.items()
    ]
    convergence = _chart(charts.draw_convergence, fits) if len(tables) < len(fits) else None
    smiles = smiles_of(fits)
    if not smiles:
        return Pictures(convergence, local_vols)
    residuals = charts.bin_residuals(smiles)
    return Pictures(
        convergence,
        local_vols,
        _smiles(smiles),
        [_chart(charts.draw_residuals, smiles, residuals, index) for index in range(len(fits))],
        _chart(charts.draw_term_structure, smiles),
        _chart(draw_forward_variance, smiles, [fit.model for fit in fits]),
        [
            (_chart(surfaces.draw_vols, surface), _chart(surfaces.draw_densities, surface))
            for surface in (surfaces.surface_of(fit, smiles) for fit in fits)
        ],
        [
            (i, _chart(local_vol.draw_spread_errors, smiles, i))
            for i in tables
            if "inside_spread" in fits[i].metrics
        ],
    )


def _chart(draw: Callable[..., None], *arguments: Any) -> str:
    figure = new_figure(HALF_PAGE)
    draw(figure.add_subplot(), *arguments)
    return embed(figure)


def _smiles(smiles: Sequence[Smile]) -> list[str]:
    # Fixed positions: finding a layout would cost more than drawing, once for every expiry.
    figure = new_figure((3.3, 2.6), layout="none")
    vols, errors = figure.add_axes((0.17, 0.37, 0.79, 0.61)), figure.add_axes((0.17, 0.09, 0.79, 0.23))
    prepare_axes(vols, errors)
    for axes in (vols, errors):
        axes.yaxis.set_label_coords(-0.145, 0.5)
        axes.xaxis.set_label_coords(0.5, 0)
        axes.set_title("", y=1)
    images = []
    for smile in smiles:
        draw_smile(vols, errors, smile)
        images.append(embed(figure))
    return images
