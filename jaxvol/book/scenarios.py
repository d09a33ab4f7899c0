"""A table of parameter sets, one to a row."""

import dataclasses
import difflib
import json
import os
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxvol.errors import InputError, unknown_name
from jaxvol.models import model_class, model_from_dict, split_name
from jaxvol.models.base import Model
from jaxvol.models.parameters import Parameter, element_names, numeric_array, static_value
from jaxvol.models.parts import PARTS, unwrap
from jaxvol.tables.columns import Column, Row, texts_of
from jaxvol.tables.numbers import any_number, decimal_marks, parse_number
from jaxvol.tables.sources import open_source, open_table
from jaxvol.tables.text import clean, shown

MAX_SCENARIOS = 1_000_000
_LABELS = ("scenario", "name", "id", "label")


class Scenario(NamedTuple):
    """A model, or else why the row does not make one."""

    label: str
    model: Model | None
    fault: str = ""


class _Fields(NamedTuple):
    """A model's parameters, and its other fields, such as `formula` or the times of a part."""

    parameters: dict[str, Parameter]
    settings: set[str]

    @classmethod
    def of(cls, name: str, values: dict[str, Any], base: Model | None = None) -> "_Fields":
        """The shapes are those under the settings among `values`. `base` supplies any models that this one holds."""
        kind, parts = split_name(name)
        kind = model_class("heston+local-vol") if "local-vol" in parts else kind
        settings = set(kind.static_defaults())
        static = {key: static_value(key, values[key]) for key in settings & values.keys()}
        parameters = kind.parameters(**static | (unwrap(base)[0].submodels() if base else {}))
        for part in (PARTS[suffix] for suffix in parts if suffix in PARTS):
            settings.add(part.times_key)
            count = numeric_array(part.times_key, values.get(part.times_key, 0)).size
            parameters |= {
                key: dataclasses.replace(spec, shape=(count,), varies=True)
                for key, spec in part.parameters().items()
            }
        return cls(parameters, settings)


def read_scenarios(path: str | os.PathLike[str], base: Model | None, decimal: str | None) -> list[Scenario]:
    """Each row changes `base`, the model of --params, or names a model and gives all its parameters."""
    with open_source(path) as source:
        table = open_table(source, _widest_row)
        keys = [re.sub(r"\s+", "", clean(header).lower()) for header in table.headers]
        if twice := next((key for i, key in enumerate(keys) if key and key in keys[:i]), None):
            raise InputError(f"{source.name} has more than one column {shown(twice)}. Remove all but one.")
        columns: dict[str, list[str]] = {key: [] for key in keys if key}
        ragged, lines = [], []
        for chunk in table.chunks:
            ragged += chunk.ragged.tolist()
            lines += chunk.lines.tolist()
            if len(ragged) > MAX_SCENARIOS:
                raise InputError(f"{source.name} has over {MAX_SCENARIOS:,} scenarios. Split it.")
            for key, cells in columns.items():
                cells += chunk.columns[keys.index(key)].texts()
    if not ragged:
        raise InputError(f"{source.name} has a header but no scenarios. Add a row for each.")
    if base is None and "model" not in columns:
        raise InputError(
            f"{source.name} does not say which model it is for. Add a model column, or give --params."
        )
    label_key = next((key for key in _LABELS if key in columns), None)
    labels = columns.pop(label_key) if label_key else [str(i + 1) for i in range(len(ragged))]
    names = [clean(name).lower() for name in columns.pop("model", [""] * len(ragged))]
    columns = _parameter_columns(source.name, columns, names, base)
    numeric = {key: Column(np.array(cells, object)) for key, cells in columns.items() if key != "formula"}
    marks = dict.fromkeys(numeric, decimal) if decimal else decimal_marks(table, numeric, np.array(lines))

    scenarios = []
    for row, label in enumerate(labels):
        try:
            if ragged[row]:
                raise InputError("Its cells do not line up with the headers.")
            filled = {key: cells[row] for key, cells in columns.items() if clean(cells[row])}
            scenarios.append(Scenario(label, _model(names[row], filled, marks, base)))
        except InputError as error:
            scenarios.append(Scenario(label, None, f"bad scenario: {error}"))
    if all(scenario.model is None for scenario in scenarios):
        cause = scenarios[0].fault.removeprefix("bad scenario: ")
        raise InputError(f"{source.name} has no usable scenario. In {shown(scenarios[0].label)}: {cause}")
    return scenarios


def _widest_row(head: Iterable[Row]) -> tuple[int, Row]:
    """The header is the first row that fills as many cells as most do, which a title does not."""
    rows = list(head) or [[]]
    filled = [len(texts_of(row)) for row in rows]
    usual = np.median([count for count in filled if count] or [0])
    return next((at, rows[at]) for at, count in enumerate(filled) if count >= usual)


def _parameter_columns(
    place: str, columns: dict[str, list[str]], names: list[str], base: Model | None
) -> dict[str, list[str]]:
    """Notes are left out. A column of numbers that would change nothing is refused."""
    all_fields = [_Fields.of(base.name, base.to_dict(), base)] if base else []
    for name in dict.fromkeys(filter(None, names)):
        try:
            all_fields.append(_Fields.of(name, {}))
        except InputError:
            continue  # its rows say so
    if not all_fields:
        return {}
    known = [
        key for own in all_fields for key in (*own.parameters, *own.settings, *_elements(own.parameters))
    ]
    varying = [name for own in all_fields for name, parameter in own.parameters.items() if parameter.varies]
    known += [key for key in columns if key.partition("[")[0] in varying]  # each row checks its own size
    for key, cells in columns.items():
        has_numbers = any(abs(any_number(cell)) > 0 for cell in cells[:100])
        if key not in known and (has_numbers or difflib.get_close_matches(key, known, cutoff=0.8)):
            raise InputError(f"{place}: {unknown_name('parameter', key, dict.fromkeys(known))}")
    return {key: cells for key, cells in columns.items() if key in known}


def _elements(parameters: dict[str, Parameter]) -> dict[str, tuple[str, tuple[int, ...]]]:
    return {
        element: (name, index)
        for name, parameter in parameters.items()
        for element, index in element_names(name, parameter.shape).items()
    }


def _model(name: str, cells: dict[str, str], marks: dict[str, str], base: Model | None) -> Model:
    name = name or (base.name if base else "")
    base = base if base and split_name(name) == split_name(base.name) else None
    values: dict[str, Any] = base.to_dict() if base else {"model": name}
    settings = _Fields.of(name, {}).settings
    for key in settings & cells.keys():
        values[key] = (
            clean(cells[key]).lower() if key in split_name(name)[0].options() else _setting(cells[key])
        )
    parameters = _Fields.of(name, values, base).parameters
    elements = _elements(parameters)
    for key in sorted(cells.keys() - settings):  # "kappa" comes before "kappa[0]", which changes a part of it
        if key in elements:
            parameter, index = elements[key]
            shape, array = parameters[parameter].shape, np.array(values.get(parameter, np.nan), float)
            array = np.full(shape, array if array.shape in ((), shape) else np.nan)
            array[index] = _number(key, cells[key], marks.get(key, "point"))
            values[parameter] = array
        elif key == "move" and "event_times" in settings and "[" not in cells[key]:  # one for all the events
            values[key] = _number(key, cells[key], marks.get(key, "point"))
        elif key in parameters:
            values[key] = _array(key, cells[key], parameters[key].shape)
        else:
            raise InputError(f"The {name} model has no {key}. Leave that cell empty.")
    return model_from_dict(values)


def _setting(cell: str) -> Any:
    """A static field, such as [0.25, 1] for `breaks`."""
    try:
        return json.loads(cell)
    except (ValueError, RecursionError):
        return clean(cell)


def _number(key: str, cell: str, mark: str) -> float:
    if (value := parse_number(cell, mark)) is None or np.isnan(value):
        raise InputError(f"{key} is {shown(cell)}, but must be a number.")
    return value


def _array(key: str, cell: str, shape: tuple[int, ...]) -> np.ndarray:
    try:
        return np.array(json.loads(cell), float).reshape(shape)
    except (ValueError, TypeError, RecursionError):
        raise InputError(
            f"{key} is {shown(cell)}, but has one value per factor, regime or piece. Use columns such as {key}[0]."
        ) from None
