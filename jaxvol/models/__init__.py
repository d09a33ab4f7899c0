"""Parameters, characteristic functions and dynamics."""

from __future__ import annotations

import dataclasses
import importlib
import inspect
import json
import warnings
from collections.abc import Mapping
from typing import Any

from jaxvol.errors import InputError, unknown_name
from jaxvol.models.base import MODELS, Model

ENTRY_POINTS = "jaxvol.models"

# Each lives in the module of its name, which is imported when it is first asked for.
BUILT_IN = (
    "black-scholes",
    "heston",
    "bates",
    "double-heston",
    "he-chen",
    "regime-he-chen",
    "ndh",
    "mrsndh",
    "regime-heston",
    "fractional-double-heston",
    "garch-diffusion",
    "non-affine",
    "piecewise-heston",
    "rough-heston",
)


def model_names() -> list[str]:
    """The built-in models, then those of the program and of installed packages.

    A package whose model cannot be loaded gives a warning, and does not hide the others.
    """
    for name in _entry_points():
        try:
            model_class(name)
        except InputError as error:
            warnings.warn(str(error), stacklevel=2)
    return [*BUILT_IN, *(name for name in MODELS if name not in BUILT_IN)]


def model_class(name: object) -> type[Model]:
    """The class of the model called `name`."""
    if isinstance(name, str) and name not in MODELS:
        if name in BUILT_IN:
            importlib.import_module(f"{__name__}.{name.replace('-', '_')}")
        elif name in (offered := _entry_points()):
            MODELS[name] = _load(offered[name])
    if not (isinstance(name, str) and name in MODELS):
        raise unknown_name("model", name, dict.fromkeys([*BUILT_IN, *MODELS, *_entry_points()]))
    return MODELS[name]


def _entry_points() -> dict[str, Any]:
    from importlib import metadata  # only now, since a built-in model need not wait for the search

    return {point.name: point for point in metadata.entry_points(group=ENTRY_POINTS)}


def _load(point: Any) -> type[Model]:
    source = f"The model {point.name!r}, which an installed package offers as {point.value},"
    known = set(MODELS)
    try:
        kind = point.load()
    except Exception as error:  # a package's code can raise anything
        for name in MODELS.keys() - known - set(BUILT_IN):  # classes of a module that was left half run
            del MODELS[name]
        raise InputError(
            f"{source} cannot be imported ({type(error).__name__}: {error}). Mend or uninstall that package."
        ) from error
    if not (isinstance(kind, type) and issubclass(kind, Model) and vars(kind).get("name") == point.name):
        raise InputError(f'{source} must be a subclass of jaxvol.Model with `name = "{point.name}"`.')
    return kind


def describe_model(name: str) -> dict[str, Any]:
    """A model's summary, formulas and parameters, for JSON.

    `static` has its other fields' defaults, or None without one. A shape that `varies` is under those.
    """
    kind = model_class(name)
    required = _required(kind)
    return {
        "name": kind.name,
        "summary": (inspect.getdoc(kind) or "").partition("\n")[0],
        "formulas": list(kind.options().get("formula", ("exact",))),
        "parameters": [
            {"name": key, "meaning": spec.meaning, "shape": list(spec.shape), "bounds": list(spec.bounds)}
            | ({"varies": True} if spec.varies else {})
            for key, spec in kind.parameters().items()
        ],
        "static": {
            key: None if key in required else json.loads(json.dumps(value, default=repr))
            for key, value in kind.static_defaults().items()
            if key != "formula"
        },
    }


def model_from_dict(data: Mapping[str, Any]) -> Model:
    """The model that `Model.to_dict` describes.

    Args:
        data: The model's name under "model", and a value for each field that has no default.

    Returns:
        An instance of that model's class.

    Raises:
        InputError: If the model or a field is unknown, or a value is missing or invalid.

    Example:
        >>> import jaxvol
        >>> jaxvol.model_from_dict({"model": "black-scholes", "sigma": 0.2})
        BlackScholes(sigma=0.2)
    """
    if not isinstance(data, Mapping) or "model" not in data:
        raise InputError('A model needs a "model" key beside its parameters: {"model": "heston", "v0": ...}.')
    kind = model_class(data["model"])
    values = {name: value for name, value in data.items() if name != "model"}
    fields = [*kind.parameters(), *kind.static_defaults()]
    for name in values:
        if name not in fields:
            raise unknown_name(f"{kind.name} parameter", name, fields)
    missing = [name for name in _required(kind) if name not in values]
    if missing:
        raise InputError(f"The {kind.name} model lacks {', '.join(missing)}. Give a value for each.")
    return kind(**values)


def _required(kind: Any) -> list[str]:
    return [f.name for f in dataclasses.fields(kind) if f.default is f.default_factory is dataclasses.MISSING]
