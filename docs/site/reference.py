"""The API reference: a page for each topic, made from the public names and their docstrings."""

import functools
import importlib
import inspect
import re

import jaxvol

_MAIN_MODELS = ("black", "heston", "bates", "double", "piecewise", "rough", "local")
#: Each page takes the names that live in these modules. The longest match wins, and the last takes the rest.
TOPICS = {
    "Chains": ("market",),
    "Calibration": ("calibrator", "calibration"),
    "Fits": ("fit",),
    "Studies": ("study",),
    "Reports": ("report",),
    "Prices and Greeks": ("engines.european", "chain_pricer"),
    "Curves": ("inputs.curve",),
    "Swaps": ("pricing.swaps",),
    "Simulation": ("engines.montecarlo",),
    "Pricing a contract": ("contracts", "pricing.exotics", "book"),
    "Models": tuple(f"models.{name}" for name in _MAIN_MODELS),
    "Models from the papers": ("models.",),
    "Parts of models": ("models.parts",),
    "The Model class": ("models", "models.base", "pricing.model_check"),
    "Devices and errors": ("",),
}
#: The public names of each module. None stands for its `__all__`.
FOR_MODEL_WRITERS = {
    "jaxvol.models.parameters": None,
    "jaxvol.models.dynamics": None,
    "jaxvol.models.square_root": None,
    "jaxvol.models.search_effort": ["SearchEffort"],
}


def pages() -> dict[str, str]:
    """Each page's Markdown by its path, the index first."""
    topics: dict[str, dict[str, object]] = {title: {} for title in TOPICS}
    for name in jaxvol.__all__:
        value = getattr(jaxvol, name)
        home = value.__module__.removeprefix("jaxvol.")
        matches = [
            (len(start), title) for title in TOPICS for start in TOPICS[title] if home.startswith(start)
        ]
        topics[max(matches)[1]][f"jaxvol.{name}"] = value
    topics["Contracts"] = {
        f"jaxvol.contracts.{x}": getattr(jaxvol.contracts, x) for x in jaxvol.contracts.__all__
    }
    notes, topics["Writing a model"] = "", {}
    for module in map(importlib.import_module, FOR_MODEL_WRITERS):
        public = FOR_MODEL_WRITERS[module.__name__] or module.__all__
        notes += f"- From `{module.__name__}`: {', '.join(f'`{name}`' for name in public)}.\n"
        for name in public:
            if callable(value := getattr(module, name)) and value.__module__.startswith("jaxvol."):
                topics["Writing a model"][f"{module.__name__}.{name}"] = value

    index = (
        "# API reference\n\nImport contracts from `jaxvol.contracts`, the names for writing a model from the "
        "modules that their page lists, and everything else from `jaxvol`. "
        "`help()` shows the same text.\n"
    )
    made = {}
    for title, names in topics.items():
        file = re.sub(r"\W+", "-", title.lower()) + ".md"
        entries = {
            path: one for name, value in names.items() for path, one in _with_members(name, value).items()
        }
        index += f"\n## [{title}]({file})\n\n{_summary(names, file)}"
        opening = f"# {title}\n\n{notes * (title == 'Writing a model')}\n{_summary(entries, '')}\n"
        made[f"api/{file}"] = opening + "\n".join(_entry(path, 2 if path in names else 3) for path in entries)
    return {"api/index.md": index, **made}


def _with_members(path: str, value: object) -> dict[str, object]:
    """A name, then the public methods and properties of a class. A model's leave out those of `Model`."""
    found = {path: value}
    is_model = isinstance(value, type) and jaxvol.Model in value.__mro__[1:]
    for parent in value.__mro__ if isinstance(value, type) else ():
        for name, member in vars(parent).items() if parent.__module__.startswith("jaxvol.") else ():
            is_code = inspect.isfunction(member) or isinstance(
                member, classmethod | property | functools.cached_property
            )
            is_public = name == "__call__" or not name.startswith("_")
            if is_code and is_public and member.__doc__ and not (is_model and hasattr(jaxvol.Model, name)):
                found.setdefault(f"{path}.{name}", member)
    return found


def _label(path: str) -> str:
    """A name as a user writes it, such as Chain.curve."""
    return re.sub(r"^jaxvol\.(models\.\w+\.)?", "", path)


def _summary(names: dict[str, object], file: str) -> str:
    rows = ["| name | summary |", "| --- | --- |"]
    for path, value in names.items():
        paragraph = " ".join((inspect.getdoc(value) or "").partition("\n\n")[0].split())
        sentence = re.split(r"(?<=[a-z`)]\.) (?=[A-Z`])", paragraph)[0].replace("|", "&#124;")
        sentence = re.sub(r"(?<= )(\[\w+\]\[\w+\])", r"`\1`", sentence)  # not a link
        rows.append(f"| [`{_label(path)}`]({file}#{path}) | {sentence} |")
    return "\n".join(rows) + "\n"


def _entry(path: str, level: int) -> str:
    label = _label(path)
    return f"::: {path}\n    options: {{heading: '{label}', toc_label: '{label}', heading_level: {level}}}\n"
