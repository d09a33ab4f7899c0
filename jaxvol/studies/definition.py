"""The study file: read, and checked in full before any work."""

import dataclasses
import datetime
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxvol.calibration.calibrator import check_options
from jaxvol.calibration.options import FitOptions
from jaxvol.calibration.space import Family
from jaxvol.errors import InputError, unknown_name
from jaxvol.market.options import ReadOptions
from jaxvol.models import model_class

FORMAT = 1
PROTOCOLS = ("wednesday-thursday", "next-day", "holdout", "in-sample")
PRESETS: dict[str, dict[str, float]] = {
    "yuan": {"min_days": 30, "max_days": 120, "max_distance": 0.1},
    "he-zhu": {"min_days": 0, "max_days": 29.999, "max_distance": 0.1},
}
WEIGHTS = ("file", "inverse-price")

_REQUIRED = {
    "data": '["quotes/*.csv"]',
    "models": '["heston", "double-heston"]',
    "protocol": '"wednesday-thursday"',
}
_OPTIONAL = ("format", "needs", "first_date", "last_date", "preset", "filters", "holdout")
_PLURALS = {"optimizer": "optimizers", "seed": "seeds"}
_OPTION_KEYS = tuple(option.name for option in dataclasses.fields(FitOptions))
_FIT_KEYS = (*_OPTION_KEYS, *_PLURALS.values(), "weights", "label_regimes")
_FILTER_KEYS = tuple(option.name for option in dataclasses.fields(ReadOptions))
_STUDY_KEYS = (*_REQUIRED, *_OPTIONAL, *_FIT_KEYS)


@dataclass(frozen=True)
class Entry:
    """A row of the summary. Each day it is fitted once for each of `runs`, an optimiser and a seed."""

    label: str
    model: str
    weights: str
    label_regimes: bool
    runs: tuple[FitOptions, ...]


@dataclass(frozen=True, kw_only=True)
class Study:
    """A checked study file. `data` holds patterns relative to the file's folder."""

    path: Path
    data: tuple[str, ...]
    needs: str
    first_date: datetime.date
    last_date: datetime.date
    filters: ReadOptions
    protocol: str
    holdout: float
    entries: tuple[Entry, ...]


def load_study(path: Path) -> Study:
    try:
        table = tomllib.loads(path.read_bytes().decode("utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Give the path of a study file.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not TOML in UTF-8: {error}. Correct it there.") from None
    with _place(str(path)):
        return _study(path, table)


def _study(path: Path, table: dict[str, Any]) -> Study:
    if table.get("format", FORMAT) != FORMAT:
        raise InputError(
            f"It has format {table['format']!r}, and this jaxvol reads {FORMAT}. Upgrade jaxvol."
        )
    _check_keys(table, _STUDY_KEYS)
    filters = _filters(table)
    for key, example in _REQUIRED.items():
        if key not in table:
            raise InputError(f"It lacks {key}. Above any [table], add a line such as {key} = {example}.")
    protocol, holdout = _choice("protocol", table["protocol"], PROTOCOLS), table.get("holdout", 0.25)
    if "holdout" in table and protocol != "holdout":
        raise InputError('holdout has no effect under this protocol. Remove it, or set protocol = "holdout".')
    if not (isinstance(holdout, float) and 0 < holdout < 1):
        raise InputError(f"holdout is a share of the quotes, between 0 and 1 as in 0.25, but is {holdout!r}.")
    return Study(
        path=path,
        data=tuple(_typed("data", item, str, "paths in quotes") for item in _list("data", table["data"])),
        needs=_typed("needs", table.get("needs", ""), str, "text in quotes"),
        first_date=_date("first_date", table.get("first_date", datetime.date.min)),
        last_date=_date("last_date", table.get("last_date", datetime.date.max)),
        filters=filters,
        protocol=protocol,
        holdout=holdout,
        entries=_entries(table),
    )


def _filters(table: dict[str, Any]) -> ReadOptions:
    preset = PRESETS[_choice("preset", table["preset"], PRESETS)] if "preset" in table else {}
    given = _typed("filters", table.get("filters", {}), dict, "a table, under a line [filters]")
    with _place("[filters]"):
        _check_keys(given, _FILTER_KEYS)
        return ReadOptions(**preset | given)


def _entries(table: dict[str, Any]) -> tuple[Entry, ...]:
    shared = _fit_settings(table)
    entries, used = [], set()
    for item in _list("models", table["models"]):
        own = item if isinstance(item, dict) else {"model": item}
        with _place("models"):
            _check_keys(own, ("model", "label", *_FIT_KEYS))
            if "model" not in own:
                raise InputError('A table here needs a name, as in {model = "heston", feller = true}.')
            family = Family.of(model_class(own["model"]), None)
            label = _typed("label", own.get("label", own["model"]), str, "text in quotes")
            if not (label.strip() and label.isprintable()):
                raise InputError(f"A label must be one line of text, but is {label!r}.")
        inherited = _applicable(shared, family)
        used |= set(_specific(inherited))
        with _place(label):
            entries.append(_entry(label, own["model"], inherited, _fit_settings(own)))
    for key, name in _specific(shared):
        if (key, name) not in used:
            known = [label for entry in entries for label in model_class(entry.model).parameters()]
            if key == "formula":
                raise InputError(f"None of the models has the formula {name!r}. Remove that line.")
            raise InputError(f"[{key}]: {unknown_name('parameter', name, dict.fromkeys(known))}")
    labels = [entry.label for entry in entries]
    for label in labels:
        if labels.count(label) > 1:
            raise InputError(
                f'models has {label!r} twice. Tell them apart with {{model = ..., label = "..."}}.'
            )
    return tuple(entries)


def _entry(label: str, model: str, inherited: dict[str, Any], own: dict[str, Any]) -> Entry:
    settings = inherited | own
    overridden = {*own["bounds"], *own["fixed"]}
    for key in ("bounds", "fixed"):
        kept = {name: value for name, value in inherited[key].items() if name not in overridden}
        settings[key] = kept | own[key]
    weights = _choice("weights", settings.pop("weights", WEIGHTS[0]), WEIGHTS)
    is_labelled = _typed("label_regimes", settings.pop("label_regimes", False), bool, "true or false")
    if is_labelled and "p1" in settings["bounds"] | settings["fixed"]:
        raise InputError("label_regimes sets p1, which is also bounded or fixed. Remove one.")
    optimizers, seeds = (
        _list(many, settings.pop(one, getattr(FitOptions, one))) for one, many in _PLURALS.items()
    )
    runs = [
        FitOptions(**settings, optimizer=optimizer, seed=seed) for optimizer in optimizers for seed in seeds
    ]
    check_options(model, runs[0])
    distinct = {(run.optimizer, run.seed): run for run in runs}
    return Entry(label, model, weights, is_labelled, tuple(distinct.values()))


def _fit_settings(table: Mapping[str, Any]) -> dict[str, Any]:
    """The keys that concern a fit, with plurals under their singular names."""
    settings = {key: value for key, value in table.items() if key in _FIT_KEYS}
    for one, many in _PLURALS.items():
        if one in settings and many in settings:
            raise InputError(f"Both {one} and {many} are given. Keep one.")
        if many in settings:
            settings[one] = settings.pop(many)
    for key, example in (("bounds", "{kappa = [0.5, 5]}"), ("fixed", "{kappa = 2}")):
        settings[key] = _typed(key, settings.get(key, {}), dict, f"a table such as {example}")
    return settings


def _applicable(shared: dict[str, Any], family: Family) -> dict[str, Any]:
    """The shared settings, less the parameters and the choice of formula that this model does not have."""

    def has(name: str) -> bool:
        try:
            family.elements(name)
        except InputError:
            return False
        return True

    settings = dict(shared)
    for key in ("bounds", "fixed"):
        settings[key] = {name: value for name, value in shared[key].items() if has(name)}
    if "formula" not in family.kind.options():
        settings.pop("formula", None)
    return settings


def _specific(settings: dict[str, Any]) -> list[tuple[str, str]]:
    """The settings that only some models take."""
    formula = [("formula", str(settings["formula"]))] if settings.get("formula", "exact") != "exact" else []
    return formula + [(key, name) for key in ("bounds", "fixed") for name in settings[key]]


def _check_keys(table: Mapping[str, Any], known: tuple[str, ...]) -> None:
    for key in table:
        if key in known:
            continue
        if key in _FILTER_KEYS:
            raise InputError(f"{key} is a filter. Move it under a line [filters].")
        if key in _STUDY_KEYS:
            raise InputError(f"{key} does not belong here. Move it above the first [table].")
        raise unknown_name("key", key, known)


def _typed(key: str, value: Any, kind: type, wanted: str) -> Any:
    if not isinstance(value, kind):
        raise InputError(f"{key} must be {wanted}, but has {value!r:.80}.")
    return value


def _list(key: str, value: Any) -> list[Any]:
    if value == []:
        raise InputError(f"{key} is empty. List at least one.")
    return value if isinstance(value, list) else [value]


def _choice(key: str, value: Any, choices: Iterable[str]) -> str:
    if value not in list(choices):
        raise unknown_name(key, value, choices)
    return value


def _date(key: str, value: Any) -> datetime.date:
    try:
        return datetime.datetime.fromisoformat(str(value)).date()
    except ValueError:
        raise InputError(f"{key} {value!r} is not a date. Write it as 2019-06-05.") from None


@contextmanager
def _place(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
