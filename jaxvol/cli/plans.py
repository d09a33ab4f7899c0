"""Sharing one command line's `--bound`, `--fix`, `--formula`, `--events`, `--start` and `--prior` among its models.

Each applies to every model that can take it, and is refused if none can.
"""

import dataclasses
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

import jaxvol
from jaxvol.calibration.checks import check_options
from jaxvol.calibration.objective.layout import lay_out
from jaxvol.calibration.options import FitOptions
from jaxvol.calibration.parameters.family import lineage
from jaxvol.calibration.record import json_ready, read_model_and_summary
from jaxvol.calibration.results.measures import measure, model_vols
from jaxvol.calibrator import calibrate
from jaxvol.errors import InputError, unknown_name
from jaxvol.fit.fit import Fit
from jaxvol.market.chain import Chain
from jaxvol.market.options import flag
from jaxvol.models.base import Model
from jaxvol.models.named import NamedModel


class Planned(NamedTuple):
    """The arguments of one `calibrate` call, or else the fit to update."""

    model: NamedModel
    options: FitOptions = FitOptions()
    start: Fit | Model | None = None
    prior: Fit | Model | None = None
    to_update: Fit | None = None

    @property
    def earlier(self) -> Model | None:
        """The model with which to compare the result."""
        given = self.to_update or self.prior
        return given.model if isinstance(given, Fit) else given

    def run(self, chain: Chain, progress: Callable[[str], None]) -> Fit:
        if self.to_update:
            return self.to_update.update(chain)
        earlier: dict[str, Any] = {"start": self.start, "prior": self.prior}
        return calibrate(chain, self.model.name, **vars(self.options), **earlier, progress=progress)


def plan_fits(
    names: Sequence[str],
    flags: Mapping[str, Any],
    start_paths: Sequence[str],
    prior_paths: Sequence[str] = (),
) -> list[Planned]:
    """One checked plan for each model, from the flags of `FitOptions` as they were typed.

    With no names, the models are those of the priors, or else Heston.
    """
    priors = _by_model("--prior", prior_paths)
    models = list(dict.fromkeys(map(NamedModel.of, names))) or list(priors) or [NamedModel.of("heston")]
    for model in priors.keys() - models:
        raise InputError(
            f"A --prior is a {model.name} model, which is not being fitted. Add --model {model.name}."
        )
    bounds = _assignments("--bound", flags.get("bounds", ()), models)
    fixed = _assignments("--fix", flags.get("fixed", ()), models)
    formulas = _formulas(flags.get("formula"), models)
    starts = _starts(start_paths, models)
    has_events = any("events" in model.parts for model in models)

    def plan(model: NamedModel) -> Planned:
        own: dict[str, Any] = {
            "bounds": bounds.get(model),
            "fixed": fixed.get(model),
            "formula": formulas.get(model),
        }
        if priors and model not in priors:
            own["prior_weight"] = None
        if has_events and "events" not in model.parts:
            own["events"] = None
        planned = Planned(model, FitOptions(**{**flags, **own}), starts.get(model), priors.get(model))
        check_options(model.name, planned.options, planned.start, planned.prior)
        return planned

    return [plan(model) for model in models]


def on_common_quotes(fits: Sequence[Fit], chains: Sequence[Chain]) -> list[Fit]:
    """The fits, to be shown side by side. A surface that was given more quotes is measured on the others'."""
    common = min(chains, key=len)
    return [
        fit if chain is common else _measured_on(fit, common) for fit, chain in zip(fits, chains, strict=True)
    ]


def _measured_on(fit: Fit, chain: Chain) -> Fit:
    layout = lay_out(chain)
    terms: dict[str, Any] = {
        "strike": chain.quotes["strike"].to_numpy(),
        "maturity": layout.maturity,
        "is_call": layout.strike >= 1,
    }
    time_value = np.asarray(jaxvol.price(fit.model, curve=chain.curve, **terms)) / layout.scale
    measured, own = measure(chain, layout, time_value, model_vols(layout, time_value), None), fit.metrics
    if own["quotes"] == len(chain):
        return dataclasses.replace(fit, quotes=measured.quotes, data=measured.data)
    share = f", with {own['inside_spread']:.1%} inside the spread" if "inside_spread" in own else ""
    note = (
        f"It is compared here on the other models' {len(chain):,} quotes. It was fitted to the whole market, "
        f"{own['quotes']:,} quotes{share}, and is saved with those."
    )
    metrics = json_ready(own | measured.metrics)
    shown = {"quotes": measured.quotes, "errors": measured.errors, "data": measured.data, "metrics": metrics}
    return dataclasses.replace(fit, warnings=[*fit.warnings, note], **shown)  # type: ignore[arg-type]


def plan_updates(paths: Sequence[str], names: Sequence[str], flags: Mapping[str, Any]) -> list[Planned]:
    """One for each saved fit, whose own settings apply."""
    defaults = vars(FitOptions())
    if changed := [flag(name) for name, value in flags.items() if value and value != defaults.get(name)]:
        raise InputError(
            f"--update keeps the earlier fit's structure and settings, so it takes no {changed[0]}. Leave one out."
        )
    fits = [Fit.load(path) for path in paths]
    models, names = [fit.model.name for fit in fits], [NamedModel.of(name).name for name in names]
    if len(set(models)) < len(models) or (names and set(names) != set(models)):
        raise InputError(
            f"--update holds {', '.join(models)}. Give one fit for each model, and leave out --model."
        )
    return [Planned(NamedModel.of(fit.model.name), to_update=fit) for fit in fits]


def _assignments(
    flag: str, texts: Sequence[str], models: Sequence[NamedModel]
) -> dict[NamedModel, dict[str, Any]]:
    """Each model's share of texts such as "kappa=2", "kappa[0]=0.5:5" and "bates:kappa=2"."""
    shares: dict[NamedModel, dict[str, Any]] = {}
    for text in sorted(
        texts, key=lambda text: ":" in text.partition("=")[0]
    ):  # a model's own come last, and win
        target, _, written = text.partition("=")
        name, _, key = (part.strip() for part in target.rpartition(":"))
        value = _value(flag, text, written)
        words = set(name.split("+"))
        candidates = [model for model in models if not name or set(model.name.split("+")) == words]
        if not candidates:
            raise InputError(
                f"{flag} {text} is for {name!r}, which is not being fitted. Add it with --model."
            )
        takers = [model for model in candidates if model.takes(key)]
        if not takers:
            known = dict.fromkeys(known for model in candidates for known in model.parameters)
            raise unknown_name(f"{flag} parameter", key, known)
        for model in takers:
            share = shares.setdefault(model, {})
            share.pop(key, None)
            share[key] = value
    return shares


def _value(flag: str, text: str, written: str) -> Any:
    try:
        if flag == "--fix":
            return json.loads(written) if written.lstrip().startswith("[") else float(written)
        low, high = written.split(":")
        return [float(low), float(high)]
    except (ValueError, RecursionError):
        example = "kappa=2 or kappa[0]=2" if flag == "--fix" else "kappa=0.5:5 or kappa[0]=0.5:5"
        raise InputError(f"Cannot read {flag} {text!r}. Write it as {example}.") from None


def _formulas(formula: str | None, models: Sequence[NamedModel]) -> dict[NamedModel, str]:
    if formula is None:
        return {}
    takers = {model: formula for model in models if formula in model.formulas}
    if not takers:
        known = dict.fromkeys(choice for model in models for choice in model.formulas)
        raise unknown_name(f"{' or '.join(model.name for model in models)} formula", formula, known)
    return takers


def _starts(paths: Sequence[str], models: Sequence[NamedModel]) -> dict[NamedModel, Fit | Model]:
    """Each model starts from a fit of its own kind, or else from that of the richest model inside it."""
    given = _by_model("--start", paths)

    def is_inside(inner: NamedModel, model: NamedModel) -> bool:
        return inner.kind in lineage(model.kind) and set(inner.parts) <= set(model.parts)

    for path, own in zip(paths, given, strict=True):
        if not any(is_inside(own, model) for model in models):
            raise InputError(
                f"--start {path} is a {own.name} model, which cannot start a fit of "
                f"{' or '.join(model.name for model in models)}. Add --model {own.name}, or leave it out."
            )
    simplest_first = sorted(given, key=lambda own: (len(lineage(own.kind)), len(own.parts)))
    return {model: given[own] for model in models for own in simplest_first if is_inside(own, model)}


def _by_model(flag: str, paths: Sequence[str]) -> dict[NamedModel, Fit | Model]:
    given: dict[NamedModel, Fit | Model] = {}
    for path in paths:
        model, summary = read_model_and_summary(path)
        if (named := NamedModel.of(model.name)) in given:
            raise InputError(f"{flag} {path} is a second {model.name} model. Give one for each model.")
        # Only the whole fit has the date from which its events were counted.
        given[named] = Fit.load(path) if summary and "events" in named.parts else model
    return given
