"""Parameters, characteristic functions and dynamics."""

from __future__ import annotations

import dataclasses
import importlib
import inspect
import json
import re
import warnings
from collections.abc import Mapping
from typing import Any

from jaxvol.errors import InputError, unknown_name
from jaxvol.models.base import MODELS, NAMELESS, Model
from jaxvol.models.fields import is_missing
from jaxvol.models.parts import PARTS, Part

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
#: Tables that `calibrate` builds from every quote, and their modules. They have no characteristic function.
SURFACES = {"local-vol": "local_vol", "heston+local-vol": "parts.leverage"}


def model_names() -> list[str]:
    """The built-in models, then those of the program and of installed packages.

    A package whose model cannot be loaded gives a warning, and does not hide the others.
    """
    for name in entry_points():
        try:
            model_class(name)
        except InputError as error:
            warnings.warn(str(error), stacklevel=2)
    return list(dict.fromkeys([*BUILT_IN, *SURFACES, *MODELS]))


def model_class(name: object) -> type[Model]:
    """The class of the model called `name`."""
    if isinstance(name, str) and name not in MODELS:
        if name in BUILT_IN:
            importlib.import_module(f"{__name__}.{name.replace('-', '_')}")
        elif name in SURFACES:
            importlib.import_module(f"{__name__}.{SURFACES[name]}")
        elif sent := [kind for kind in NAMELESS if vars(kind).get("name") == name]:
            MODELS[name] = sent[0]
        elif name in (offered := entry_points()):
            MODELS[name] = _load(offered[name])
    if not (isinstance(name, str) and name in MODELS):
        raise unknown_name("model", name, dict.fromkeys([*BUILT_IN, *SURFACES, *MODELS, *entry_points()]))
    return MODELS[name]


def split_name(name: object) -> tuple[type[Model], tuple[str, ...]]:
    """The class and the parts that a name such as "double-heston+clock+events" asks for.

    The parts come back in one order, whichever the name has. "local-vol" is a part of "heston" alone.
    """
    if not isinstance(name, str) or "+" not in name or _is_own_model(name):
        return model_class(name), ()
    first, *parts = (word.strip() for word in name.split("+"))
    if first in PARTS or not first:
        raise InputError(f'{name!r} names no model before its parts. Write one first, as in "heston+clock".')
    kind, known = model_class(first), ("local-vol", *PARTS)
    for part in parts:
        if part not in known:
            raise unknown_name("part", part, known)
        if parts.count(part) > 1:
            raise InputError(f"{name!r} has +{part} twice. Name each part once.")
    if "local-vol" in (first, *parts) and ("clock" in parts or ("local-vol" in parts and first != "heston")):
        raise InputError(
            f'{name!r} is not a model: local vol takes no clock, and attaches only to Heston. Use "local-vol" or '
            '"heston+local-vol", which match each expiry by themselves, with or without +events.'
        )
    return kind, tuple(part for part in known if part in parts)


def _is_own_model(name: str) -> bool:
    """Whether a program or a package has a model of this whole name, "+" and all."""
    if name in MODELS:
        return not MODELS[name].__module__.startswith("jaxvol.")
    return not set(name.split("+")[1:]) <= {*PARTS, "local-vol"} and name in entry_points()


def _parts_of(name: object) -> tuple[type[Model], list[type[Part]]]:
    """As `split_name`, but with the parts' classes. "heston+local-vol" is one class."""
    kind, parts = split_name(name)
    kind = model_class("heston+local-vol") if "local-vol" in parts else kind
    return kind, [PARTS[part] for part in parts if part in PARTS]


def entry_points() -> dict[str, Any]:
    """The models that installed packages offer, by name."""
    from importlib import metadata  # only now, since a built-in model need not wait for the search

    return {point.name: point for point in metadata.entry_points(group=ENTRY_POINTS)}


def _load(point: Any) -> type[Model]:
    source = f"The model {point.name!r}, which an installed package offers as {point.value},"
    known = set(MODELS)
    try:
        kind = point.load()
    except Exception as error:  # a package's code can raise anything
        for name in (
            MODELS.keys() - known - {*BUILT_IN, *SURFACES}
        ):  # classes of a module that was left half run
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
    kind, parts = _parts_of(name)
    required = _required(kind)
    parameters = kind.parameters() | {key: spec for part in parts for key, spec in part.parameters().items()}
    return {
        "name": "+".join([kind.name, *(part.suffix for part in parts)]),
        "summary": " ".join((inspect.getdoc(one) or "").partition("\n")[0] for one in (kind, *parts)),
        "formulas": list(kind.options().get("formula", ("exact",))),
        "parameters": [
            {"name": key, "meaning": spec.meaning, "shape": list(spec.shape), "bounds": list(spec.bounds)}
            | ({"varies": True} if spec.varies else {})
            for key, spec in parameters.items()
        ],
        "static": {
            key: None if key in required else json.loads(json.dumps(value, default=repr))
            for key, value in kind.static_defaults().items()
            if key != "formula"
        }
        | dict.fromkeys(part.times_key for part in parts),
    }


def model_from_dict(data: Mapping[str, Any]) -> Model:
    """The model that `Model.to_dict` describes.

    Args:
        data: The model's name under "model", and a value for each field that has no default. A clock
            takes "clock_times" and "speeds", and events take "event_times" and "move".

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
    kind, parts = _parts_of(data["model"])
    values = _with_held_models({name: value for name, value in data.items() if name != "model"})
    if nested := getattr(kind, "_nested", None):  # a model that stores a held one's parameters beside its own
        values = nested(values)
    added = [key for part in parts for key in (part.times_key, *part.parameters())]
    fields = [*(field.name for field in dataclasses.fields(kind)), *added]  # type: ignore[arg-type]
    for name in values:
        if name not in fields:
            raise unknown_name(f"{data['model']} parameter", name, fields)
    missing = [name for name in (*_required(kind), *added) if name not in values]
    if missing:
        raise InputError(f"The {data['model']} model lacks {', '.join(missing)}. Give a value for each.")
    model = kind(**{name: value for name, value in values.items() if name not in added})
    for part in parts:
        model = part(
            model=model, times=values[part.times_key], **{key: values[key] for key in part.parameters()}
        )
    return model


def _with_held_models(values: dict[str, Any]) -> dict[str, Any]:
    """`values`, with "base.model", "base.kappa" and so on replaced by that model under "base"."""
    for field in [key.removesuffix(".model") for key in values if re.fullmatch(r"\w+\.model", str(key))]:
        keys = [key for key in values if str(key).startswith(f"{field}.")]
        values[field] = model_from_dict({key.removeprefix(f"{field}."): values.pop(key) for key in keys})
    return values


def _required(kind: Any) -> list[str]:
    return [
        f.name for f in dataclasses.fields(kind) if is_missing(f.default) and is_missing(f.default_factory)
    ]
