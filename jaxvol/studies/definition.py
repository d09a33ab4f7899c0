"""The study file: read, and checked in full before any work.

A new key is a field of `_File`, or of `_FitKeys` if each model may have its own. Its description completes
"... must be" in an error. Every field of `FitOptions` and `ReadOptions` is a key already.
"""

import dataclasses
import datetime
import os
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, get_args

from pydantic import BeforeValidator, ConfigDict, Field, ValidationError, create_model

from jaxvol.calibration.checks import check_options
from jaxvol.calibration.options import FitOptions
from jaxvol.errors import InputError, unknown_name
from jaxvol.market.options import ReadOptions
from jaxvol.models.named import NamedModel
from jaxvol.studies.own_models import name_of
from jaxvol.studies.scores import Measure

FORMAT = 1
PRESETS: dict[str, dict[str, float]] = {
    "yuan": {"min_days": 30, "max_days": 120, "max_distance": 0.1},
    "he-zhu": {"min_days": 0, "max_days": 29.999, "max_distance": 0.1},
}
_IDLE_WEIGHT = 'prior_weight has no effect here. Remove it, or set structure = "prior".'
_IMPOSSIBLE = {("local-vol", "prior"), ("local-vol", "shared"), ("heston+local-vol", "shared")}
_PLURALS = {"optimizer": "optimizers", "seed": "seeds"}

_Protocol = Literal["wednesday-thursday", "next-day", "next-day-state", "holdout", "in-sample"]
_T = TypeVar("_T")
_Some = Annotated[list[_T], Field(min_length=1), BeforeValidator(lambda x: x if isinstance(x, list) else [x])]
_Date = Annotated[datetime.date, BeforeValidator(lambda x: datetime.datetime.fromisoformat(str(x)).date())]


def _keys_of(options: Any) -> Any:
    """A table with the keys of a dataclass, which checks their values itself."""
    keys: dict[str, Any] = {field.name: (Any, None) for field in dataclasses.fields(options)}
    return create_model(options.__name__, __config__=ConfigDict(extra="forbid", strict=True), **keys)


_Filters, _Options = _keys_of(ReadOptions), _keys_of(FitOptions)


class _FitKeys(_Options):  # type: ignore[misc, valid-type]
    optimizer: _Some[Any] = Field([FitOptions.optimizer])
    optimizers: _Some[Any] = Field([])
    seed: _Some[Any] = Field([FitOptions.seed])
    seeds: _Some[Any] = Field([])
    bounds: dict[str, Any] = Field({}, description="a table such as {kappa = [0.5, 5]}")
    fixed: dict[str, Any] = Field({}, description="a table such as {kappa = 2}")
    weights: Literal["file", "inverse-price"] = "file"
    structure: Literal["free", "prior", "shared"] = "free"
    label_regimes: bool = Field(False, description="true or false")

    def given(self) -> dict[str, Any]:
        """The keys that the table sets for a fit, with plurals under their singular names."""
        given = self.model_dump(
            include={*_FitKeys.model_fields} & {*self.model_fields_set, "bounds", "fixed"}
        )
        for one, many in _PLURALS.items():
            if one in given and many in given:
                raise InputError(f"Both {one} and {many} are given. Keep one.")
            if many in given:
                given[one] = given.pop(many)
        return given


class _ModelTable(_FitKeys):
    model: Any = None
    label: str | None = Field(None, description="text in quotes")


class _File(_FitKeys):
    format: Any = FORMAT
    data: _Some[str] = Field(description="paths in quotes", examples=['["quotes/*.csv"]'])
    models: _Some[Any] = Field(examples=['["heston", "double-heston"]'])
    protocol: _Protocol = Field(examples=['"wednesday-thursday"'])
    needs: str = Field("", description="text in quotes")
    first_date: _Date = datetime.date.min
    last_date: _Date = datetime.date.max
    preset: Literal["yuan", "he-zhu"] = None  # type: ignore[assignment]
    filters: dict[str, Any] = Field({}, description="a table, under a line [filters]")
    holdout: float = Field(0.25, gt=0, lt=1, description="a share of the quotes, between 0 and 1 as in 0.25")
    compare_by: Measure = None  # type: ignore[assignment]


@dataclass(frozen=True)
class Entry:
    """A row of the summary. Each day it is fitted once for each of `runs`, an optimiser and a seed."""

    label: str
    model: str
    weights: str
    label_regimes: bool
    runs: tuple[FitOptions, ...]
    structure: str


class Study(_File, frozen=True, defer_build=True):  # type: ignore[call-arg]
    """A checked study file. `data` holds patterns relative to the file's folder."""

    path: Path
    filters: ReadOptions  # type: ignore[assignment]
    entries: tuple[Entry, ...]

    @property
    def measure(self) -> str:
        """The measure by which models are compared: `compare_by`, or else the one that the first model
        minimises.
        """
        first = self.entries[0]
        by_price = "rse" if first.weights == "inverse-price" else "rmse"
        return self.compare_by or (by_price if first.runs[0].loss == "price" else "iv_rmse")


def load_study(path: Path) -> Study:
    try:
        table = tomllib.loads(path.read_bytes().decode("utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Give the path of a study file.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not TOML in UTF-8: {error}. Correct it there.") from None
    with _place(str(path)):
        return _study(path, table)


def study_from_dict(keys: Mapping[str, Any]) -> Study:
    """The study with these keys, as if they were a file in the working folder."""
    return _study(Path("study"), _as_in_a_file(keys))


def _as_in_a_file(value: Any) -> Any:
    """The value with the types that TOML would give: dicts, lists, text for paths, and no key whose value is
    None.
    """
    if isinstance(value, Mapping):
        return {key: _as_in_a_file(item) for key, item in value.items() if item is not None}
    if hasattr(value, "tolist") and not isinstance(value, type):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [_as_in_a_file(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _study(path: Path, table: dict[str, Any]) -> Study:
    if table.get("format", FORMAT) != FORMAT:
        raise InputError(
            f"It has format {table['format']!r}, and this jaxvol reads {FORMAT}. Upgrade jaxvol."
        )
    # Check this first, since TOML puts any key written below [filters] inside it.
    if isinstance(table.get("filters"), dict):
        with _place("[filters]"):
            _checked(_Filters, table["filters"])
    file = _checked(_File, table)
    if "holdout" in table and file.protocol not in ("holdout", "next-day-state"):
        raise InputError('holdout has no effect under this protocol. Remove it, or set protocol = "holdout".')
    with _place("[filters]"):
        options: dict[str, Any] = PRESETS.get(file.preset, {}) | file.filters
        if isinstance(paid := options.get("dividends"), str) and os.path.isfile(path.parent / paid):  # noqa: PTH113  (never raises)
            options["dividends"] = path.parent / paid
        filters = ReadOptions(**options)
    return Study.model_construct(**dict(file) | {"path": path, "filters": filters, "entries": _entries(file)})


def _entries(file: _File) -> tuple[Entry, ...]:
    shared = file.given()
    entries: dict[str, Entry] = {}
    unused, classes = _specific(shared), dict[object, type]()
    for item in file.models:
        with _place("models"):
            own = _checked(_ModelTable, item if isinstance(item, dict) else {"model": item})
            if own.model is None:
                raise InputError('A table here needs a name, as in {model = "heston", feller = true}.')
            inherited = _applicable(shared, model := NamedModel.of(name := name_of(own.model)))
            if classes.setdefault(model.kind.name, model.kind) is not model.kind:
                raise InputError(f"Two classes have the name {model.kind.name!r}. Give each its own.")
            label = name if own.label is None else own.label
            if not (label.strip() and label.isprintable()):
                raise InputError(f"A label must be one line of text, but is {label!r}.")
        if label in entries:
            raise InputError(
                f'models has {label!r} twice. Tell them apart with {{model = ..., label = "..."}}.'
            )
        unused = [setting for setting in unused if setting not in _specific(inherited)]
        with _place(label):
            entries[label] = _entry(label, model.name, inherited, own.given())
    if "prior_weight" in shared and all(entry.structure != "prior" for entry in entries.values()):
        raise InputError(_IDLE_WEIGHT)
    for key, name in unused:
        if key == "events":
            raise InputError(
                'None of the models has events. Remove that line, or name one as "heston+events".'
            )
        if key == "formula":
            raise InputError(f"None of the models has the formula {name!r}. Remove that line.")
        known = {name: None for entry in entries.values() for name in NamedModel.of(entry.model).parameters}
        raise InputError(f"[{key}]: {unknown_name('parameter', name, known)}")
    return tuple(entries.values())


def _entry(label: str, model: str, inherited: dict[str, Any], own: dict[str, Any]) -> Entry:
    settings, overridden = inherited | own, {*own["bounds"], *own["fixed"]}
    for key in ("bounds", "fixed"):
        settings[key] = {name: x for name, x in inherited[key].items() if name not in overridden} | own[key]
    keys = _FitKeys.model_construct(**settings)
    if keys.label_regimes and "p1" in keys.bounds | keys.fixed:
        raise InputError("label_regimes sets p1, which is also bounded or fixed. Remove one.")
    options = {key: value for key, value in settings.items() if key in _Options.model_fields}
    runs = [FitOptions(**options | {"optimizer": o, "seed": s}) for o in keys.optimizer for s in keys.seed]
    if keys.structure != "prior":
        if "prior_weight" in own:
            raise InputError(_IDLE_WEIGHT)
        runs = [dataclasses.replace(run, prior_weight=None) for run in runs]
    if keys.structure == "shared" and (keys.label_regimes or runs[0].refine != "lm"):
        raise InputError(
            'structure = "shared" fits each day\'s regime, by refine = "lm". Remove the other key.'
        )
    if (model.removesuffix("+events"), keys.structure) in _IMPOSSIBLE:
        raise InputError(
            f'A local vol belongs to one day, so {model} takes no structure = "{keys.structure}". Remove that key.'
        )
    check_options(model, runs[0])
    distinct = {(run.optimizer, run.seed): run for run in runs}
    return Entry(label, model, keys.weights, keys.label_regimes, tuple(distinct.values()), keys.structure)


def _applicable(shared: dict[str, Any], model: NamedModel) -> dict[str, Any]:
    """The shared settings, less the parameters, static fields, events and choice of formula that this model lacks."""
    applies = {"formula": "formula" in model.kind.options(), "events": "events" in model.parts}
    settings = {key: value for key, value in shared.items() if applies.get(key, True)}
    for key in ("bounds", "fixed"):
        settings[key] = {name: value for name, value in shared[key].items() if model.takes(name.strip())}
    return settings


def _specific(settings: dict[str, Any]) -> list[tuple[str, str]]:
    """The settings that only some models take."""
    formula = [("formula", str(settings["formula"]))] if settings.get("formula", "exact") != "exact" else []
    events = [("events", "")] if settings.get("events") is not None else []
    return formula + events + [(key, name) for key in ("bounds", "fixed") for name in settings[key]]


def _checked(schema: Any, table: dict[str, Any]) -> Any:
    try:
        return schema.model_validate(table)
    except ValidationError as error:  # a misspelt key explains a missing one
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    key, value = str(fault["loc"][0]), fault["input"]
    if (field := schema.model_fields.get(key)) is None:
        if key in _Filters.model_fields:
            raise InputError(f"{key} is a filter. Move it under a line [filters].")
        if key in _File.model_fields:
            raise InputError(f"{key} does not belong here. Move it above the first [table].")
        raise unknown_name("key", key, schema.model_fields)
    match fault["type"]:
        case "missing":
            raise InputError(
                f"It lacks {key}. Above any [table], add a line such as {key} = {field.examples[0]}."
            )
        case "literal_error":
            raise unknown_name(key, value, get_args(field.annotation))
        case "too_short":
            raise InputError(f"{key} is empty. List at least one.")
    if field.annotation is datetime.date:
        raise InputError(f"{key} {value!r} is not a date. Write it as 2019-06-05.")
    raise InputError(f"{key} must be {field.description}, but has {value!r:.80}.")


@contextmanager
def _place(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
