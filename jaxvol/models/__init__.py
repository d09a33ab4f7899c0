"""Parameters, characteristic functions and dynamics."""

import dataclasses
import importlib
import inspect
from collections.abc import Mapping
from typing import Any

from jaxvol.errors import InputError, unknown_name
from jaxvol.models.base import MODELS, Model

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
)


def model_names() -> list[str]:
    """The built-in models, then any that the program has defined."""
    return [*BUILT_IN, *(name for name in MODELS if name not in BUILT_IN)]


def model_class(name: object) -> type[Model]:
    """The class of the model called `name`."""
    if name not in model_names():
        raise unknown_name("model", name, model_names())
    if name not in MODELS:
        importlib.import_module(f"{__name__}.{str(name).replace('-', '_')}")
    return MODELS[str(name)]


def describe_model(name: str) -> dict[str, Any]:
    """A model's summary, formulas and parameters, for JSON."""
    kind = model_class(name)
    return {
        "name": kind.name,
        "summary": (inspect.getdoc(kind) or "").partition("\n")[0],
        "formulas": list(kind.options().get("formula", ("exact",))),
        "parameters": [
            {"name": key, "meaning": spec.meaning, "shape": list(spec.shape), "bounds": list(spec.bounds)}
            for key, spec in kind.parameters().items()
        ],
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
    fields = {field.name: field for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    for name in values:
        if name not in fields:
            raise unknown_name(f"{kind.name} parameter", name, fields)
    missing = [name for name, f in fields.items() if name not in values and f.default is dataclasses.MISSING]
    if missing:
        raise InputError(f"The {kind.name} model lacks {', '.join(missing)}. Give a value for each.")
    return kind(**values)
