"""What MkDocs builds beyond the pages in this folder: the README as the home page, and the API reference."""

import importlib
import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File
from pygments.formatters import HtmlFormatter

import jaxvol

#: The reference's sections, by the folder in which a name lives. Any other folder's names come last.
SECTIONS = {
    "market": "Chains",
    "calibration": "Calibration",
    "pricing": "Pricing",
    "swaps": "Swaps and forward starts",
    "simulation": "Simulation",
    "models": "Models",
}
FOR_MODEL_WRITERS = ("jaxvol.models.parameters", "jaxvol.models.dynamics", "jaxvol.models.square_root")
_STYLE = ".wy-nav-content {max-width: 64em} .rst-content table.docutils td {white-space: normal}"


def on_files(files: Any, config: Any) -> Any:
    readme = (Path(config.config_file_path).parent / "README.md").read_text("utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    files.append(File.generated(config, "api.md", content=api_reference()))
    files.append(
        File.generated(config, "code.css", content=HtmlFormatter().get_style_defs(".highlight") + _STYLE)
    )
    guide = next(entry["Guide"] for entry in config.nav if "Guide" in entry)
    unlisted = [
        page.src_uri for page in files.documentation_pages() if repr(page.src_uri) not in repr(config.nav)
    ]
    guide += sorted(unlisted, key=lambda page: (page not in readme, readme.find(f"docs/{page}"), page))
    return files


def api_reference() -> str:
    sections: dict[str, list[str]] = {title: [] for title in (*SECTIONS.values(), "Devices and errors")}
    for name in jaxvol.__all__:
        value = getattr(jaxvol, name)
        title = SECTIONS.get(value.__module__.split(".")[1], "Devices and errors")
        is_model = isinstance(value, type) and jaxvol.Model in value.__mro__[1:]
        sections[title].append(_entry(value) + "\n    options: {members: false}" * is_model)
    modules = map(importlib.import_module, FOR_MODEL_WRITERS)
    sections["Writing a model"] = [
        f"Import these from `{module.__name__}`: {', '.join(f'`{name}`' for name in module.__all__)}.\n\n"
        + "\n\n".join(_entry(value) for value in map(vars(module).get, module.__all__) if _is_ours(value))
        for module in modules
    ]
    body = "\n\n".join(f"## {title}\n\n" + "\n\n".join(entries) for title, entries in sections.items())
    return f"# API reference\n\nEach name is imported from `jaxvol`, and `help()` shows the same text.\n\n{body}\n"


def _is_ours(value: Any) -> bool:
    return callable(value) and value.__module__.startswith("jaxvol.")


def _entry(value: Any) -> str:
    return f"::: {value.__module__}.{value.__name__}"


class Examples(griffe.Extension):
    """Griffe renders a session as code only under "Examples", and Markdown takes [factor][regime] for a link."""

    def on_instance(self, *, obj: Any, **_: Any) -> None:
        if obj.docstring:
            text = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.MULTILINE)
            obj.docstring.value = re.sub(r"(?<= )(\[\w+\]\[\w+\])", r"`\1`", text)
