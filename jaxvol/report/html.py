"""What every page is made with: the templates, and figures as images inside the page."""

import base64
import functools
import io
import threading
from typing import TYPE_CHECKING, Any

import jinja2

import jaxvol

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Hold this from making a page's figures to embedding them: Matplotlib's caches are not thread-safe.
DRAWING = threading.RLock()


def fill(template: str, **values: Any) -> str:
    """Render a template, escaping every value. A page extends base.html and imports parts.html."""
    page = _environment().get_template(template).render(version=jaxvol.__version__, **values)
    return page.encode(errors="replace").decode()  # a file's name may hold bytes that are not text


def embed(figure: "Figure") -> str:
    """The figure as the `src` of an image. Inside an image, no label can become part of the page."""
    image = io.BytesIO()
    with DRAWING:
        figure.savefig(image, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()


@functools.cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("jaxvol.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
