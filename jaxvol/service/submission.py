"""The form that asks for a calibration, and its checks."""

import dataclasses
import datetime
import json
import re
from typing import Any

from fastapi import UploadFile
from pydantic import BaseModel, ConfigDict, Field, create_model, model_validator

from jaxvol.calibration.checks import check_options, check_prior_weight
from jaxvol.calibration.options import FitOptions
from jaxvol.calibration.record import FORMAT, FitRecord, summary_in
from jaxvol.calibration.search.effort import Effort
from jaxvol.errors import InputError
from jaxvol.market.options import ReadOptions
from jaxvol.market.parse.dividends import uploaded_dividends
from jaxvol.models.named import NamedModel
from jaxvol.option_groups import EARLIER_FIT, grouped
from jaxvol.service import limits
from jaxvol.service.pricing import parse_model
from jaxvol.service.store import CalibrationJob
from jaxvol.service.worker import read_upload

_JSON_FIELDS = {"bounds": '{"kappa": [0.5, 5]}', "fixed": '{"kappa": 2}'}
_EARLIER = {
    "prior": "A saved fit or a model, toward which to pull the structural parameters.",
    "update": "A saved fit, of which to refit only the state, such as v0. It keeps its own settings.",
    "start": "A saved fit or a model, to refine beside the search's own points.",
}


def _field(kind: Any, about: str, group: str | None, **hints: object) -> tuple[Any, Any]:
    """The page builds its form from the `x-` hints. An empty example keeps /docs from filling in 0 and "string"."""
    schema: dict[str, Any] = {"examples": [""], "x-group": group}
    schema |= {f"x-{name}": hint for name, hint in hints.items() if hint}
    return kind | None, Field(None, description=about, json_schema_extra=schema)


def _option_fields() -> dict[str, Any]:
    fields = {
        name: _field(str | UploadFile, about, EARLIER_FIT, file=True) for name, about in _EARLIER.items()
    }
    for option, group in (*grouped(ReadOptions), *grouped(FitOptions)):
        kind: Any = option.type
        about = option.metadata["help"]
        if option.name in _JSON_FIELDS:
            kind, about = str, f"{about} As JSON: {_JSON_FIELDS[option.name]}"
        elif option.name == "events":
            kind, about = str, f"{about} Separate them by commas."
        elif option.name == "dividends":
            kind, about = str | UploadFile, f"{about} Upload the file or send its text; a path is not read."
        choices = list(option.metadata.get("choices", ()))
        fields[option.name] = _field(kind, about, group, choices=choices, upload=option.name == "dividends")
    return fields


class _Form(BaseModel):
    model_config = ConfigDict(extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _as_meant(cls, fields: dict[str, Any]) -> dict[str, Any]:
        """A browser sends the fields that were left blank, which only the newer FastAPIs drop."""
        bare = {
            name: _unquoted(name, value) if isinstance(value, str) else value
            for name, value in fields.items()
        }
        return {name: value for name, value in bare.items() if value != "" or name not in cls.model_fields}


def _unquoted(name: str, text: str) -> str:
    """The value of a remedy that is typed as a message spells it, such as date='2025-03-03'."""
    spelt = name.replace("_", "-")
    text = re.sub(rf"\A\s*(?:{re.escape(name)}\s*=|--{re.escape(spelt)}[ =])", "", text)
    quoted = re.fullmatch(r"""\s*(?:'([^']*)'|"([^"]*)"|‘([^‘]*)’|“([^“]*)”)\.?\s*""", text)
    return quoted[quoted.lastindex or 0] if quoted else text if text.strip() else ""


Submission: Any = create_model(
    "Submission",
    __base__=_Form,
    chain=(UploadFile, Field(description="Option quotes as CSV, JSON, xlsx or Parquet, compressed or not.")),
    model=_field(
        str,
        "A name from /v1/models, perhaps with +clock or +events. By default the prior's, or heston, to which "
        "+events alone adds that part.",
        None,
    ),
    **_option_fields(),
)


def checked_job(form: Any) -> CalibrationJob:
    """Refuse now whatever would make the job fail for a reason that the caller can correct."""
    given = {name: value for name, value in form if value is not None}
    given |= {name: _json(name, given[name]) for name in (*_JSON_FIELDS, *_EARLIER) if name in given}
    if (paid := given.get("dividends")) is not None:
        content = paid if isinstance(paid, str) else paid.file.read()
        given["dividends"] = uploaded_dividends(
            content, *map(given.get, ("date_order", "decimal", "underlying"))
        )
    if "events" in given:  # a JSON list reads the same, once its marks are off
        given["events"] = [event.strip(' []"\n\r') for event in given["events"].split(",")]
    reading, fitting = (
        {option.name: given[option.name] for option in dataclasses.fields(group) if option.name in given}
        for group in (ReadOptions, FitOptions)
    )
    name, fitting = (_checked_update if "update" in given else _checked_fit)(given, fitting)

    file_name = re.split(r"[/\\]", form.chain.filename or "")[-1][-200:] or "the upload"
    job = CalibrationJob(name, file_name, form.chain.file.read(), reading, fitting)
    quotes = read_upload(job).quotes
    sizes = {
        "quotes": (len(quotes), limits.QUOTES),
        "expiries": (quotes["maturity"].nunique(), limits.EXPIRIES),
    }
    for what, (count, most) in sizes.items():
        if count > most:
            raise InputError(
                f"{file_name} has {count:,} {what} to fit, over the limit of {most:,}. "
                "Narrow it with max_days, min_moneyness or max_moneyness."
            )
    return job


def _model(given: str, default: str) -> NamedModel:
    """The named model, or else the default with any parts that are named, as in "+events"."""
    kind, *parts = given.strip().lower().split("+")
    return NamedModel.of("+".join([kind, *parts] if kind else dict.fromkeys([*default.split("+"), *parts])))


def _checked_fit(given: dict[str, Any], fitting: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """The model's name, and the keywords of `calibrate`."""
    earlier = {key: _earlier(key, given[key]) for key in ("start", "prior") if key in given}
    default = earlier["prior"]["model"]["model"] if "prior" in earlier else "heston"
    name, options = _model(given.get("model", ""), default).name, FitOptions(**fitting)
    for space in check_options(name, options, **earlier)[:1]:
        _check_search(Effort.of(space.family, options))
    if len(options.events or ()) > limits.EXPIRIES:
        raise InputError(f"events is over the limit of {limits.EXPIRIES}. Give fewer.")
    check_prior_weight(options, earlier.get("prior"))
    return name, fitting | earlier


def _checked_update(given: dict[str, Any], fitting: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    if others := [*fitting, *(key for key in ("start", "prior") if key in given)]:
        raise InputError(
            f"update keeps the earlier fit's settings, so it takes no {others[0]}. Leave one out."
        )
    _earlier("update", given["update"])
    fit = FitRecord.from_dict({key: value for key, value in given["update"].items() if key != "quotes"})
    if _model(given.get("model", ""), fit.model.name) != NamedModel.of(fit.model.name):
        raise InputError(f"update holds a {fit.model.name} fit. Leave out model.")
    return fit.model.name, {"update": fit.to_dict()}


def _earlier(name: str, stored: Any) -> dict[str, Any]:
    """What a later fit needs of an earlier one: its model, and its date and events, which place them in time."""
    model = parse_model(stored).to_dict()
    try:
        date = (summary_in(stored) or {}).get("date")
        date = date and datetime.date.fromisoformat(date).isoformat()
        events = FitOptions(events=(stored.get("settings") or {}).get("events")).events
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"{name} has a damaged date or settings. Send the fit as it was saved.") from None
    return {"format": FORMAT, "model": model, "data": {"date": date}, "settings": {"events": events}}


def _check_search(effort: Effort) -> None:
    for name, most in limits.SEARCH.items():
        if getattr(effort, name) > most:
            raise InputError(f"{name} is over the limit of {most:,}. Ask for fewer.")
    if effort.particles * effort.generations > limits.EVALUATIONS:
        raise InputError(
            f"particles times generations is over the limit of {limits.EVALUATIONS:,}. Ask for fewer."
        )


def _json(name: str, value: Any) -> Any:
    try:
        return json.loads(value if isinstance(value, str) else value.file.read(limits.JSON_BYTES))
    except (ValueError, RecursionError):
        example = _JSON_FIELDS.get(name, "a fit or a model")
        raise InputError(f"{name} must be JSON, such as {example}.") from None
