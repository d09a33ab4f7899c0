"""Sharing one command line's `--bound`, `--fix`, `--formula` and `--start` among its models.

Each applies to every model that can take it, and is refused if none can.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxvol.calibration.fit import read_model
from jaxvol.calibration.nesting import lineage
from jaxvol.calibration.options import FitOptions
from jaxvol.calibration.recipe import check_options
from jaxvol.errors import InputError, unknown_name
from jaxvol.models import model_class
from jaxvol.models.base import Model


class Plan(NamedTuple):
    """The arguments of one `calibrate` call."""

    kind: type[Model]
    options: FitOptions
    start: Model | None


def plan_fits(names: Sequence[str], flags: Mapping[str, Any], start_paths: Sequence[str]) -> list[Plan]:
    """One checked plan for each model, from the flags of `FitOptions` as they were typed."""
    kinds = [model_class(name) for name in names]
    bounds = _assignments("--bound", flags.get("bounds", ()), kinds)
    fixed = _assignments("--fix", flags.get("fixed", ()), kinds)
    formulas = _formulas(flags.get("formula"), kinds)
    starts = _starts(start_paths, kinds)
    plans = []
    for kind in kinds:
        own = {"bounds": bounds.get(kind), "fixed": fixed.get(kind), "formula": formulas.get(kind)}
        options = FitOptions(**{**flags, **own})
        check_options(kind, options)
        plans.append(Plan(kind, options, starts.get(kind)))
    return plans


def _assignments(
    flag: str, texts: Sequence[str], kinds: Sequence[type[Model]]
) -> dict[type[Model], dict[str, Any]]:
    """Each model's share of texts such as "kappa=2", "kappa[0]=0.5:5" and "bates:kappa=2"."""
    by_name = {kind.name: kind for kind in kinds}
    shares: dict[type[Model], dict[str, Any]] = {}
    for text in sorted(
        texts, key=lambda text: ":" in text.partition("=")[0]
    ):  # a model's own come last, and win
        target, _, written = text.partition("=")
        model, _, key = (part.strip() for part in target.rpartition(":"))
        value = _value(flag, text, written)
        if model and model not in by_name:
            raise InputError(
                f"{flag} {text} is for {model!r}, which is not being fitted. Add it with --model."
            )
        candidates = [by_name[model]] if model else kinds
        takers = [kind for kind in candidates if _has_parameter(kind, key)]
        if not takers:
            known = dict.fromkeys(name for kind in candidates for name in kind.parameters())
            raise unknown_name(f"{flag} parameter", key, known)
        for kind in takers:
            share = shares.setdefault(kind, {})
            share.pop(key, None)
            share[key] = value
    return shares


def _has_parameter(kind: type[Model], key: str) -> bool:
    if key in kind.static_defaults() and key != "formula":
        return True
    parameter = kind.parameters().get(key.partition("[")[0])
    return parameter is not None and key.count("[") <= len(parameter.shape)


def _value(flag: str, text: str, written: str) -> Any:
    try:
        if flag == "--fix":
            return json.loads(written) if written.lstrip().startswith("[") else float(written)
        low, high = written.split(":")
        return [float(low), float(high)]
    except (ValueError, RecursionError):
        example = "kappa=2 or kappa[0]=2" if flag == "--fix" else "kappa=0.5:5 or kappa[0]=0.5:5"
        raise InputError(f"Cannot read {flag} {text!r}. Write it as {example}.") from None


def _formulas(formula: str | None, kinds: Sequence[type[Model]]) -> dict[type[Model], str]:
    if formula is None:
        return {}
    choices = {kind: kind.options().get("formula", ("exact",)) for kind in kinds}
    takers = {kind: formula for kind in kinds if formula in choices[kind]}
    if not takers:
        known = dict.fromkeys(choice for own in choices.values() for choice in own)
        raise unknown_name(f"{' or '.join(kind.name for kind in kinds)} formula", formula, known)
    return takers


def _starts(paths: Sequence[str], kinds: Sequence[type[Model]]) -> dict[type[Model], Model]:
    """Each model starts from a fit of its own kind, or else from that of the richest model inside it."""
    given: dict[type[Model], Model] = {}
    for path in paths:
        model = read_model(path)
        if not any(type(model) in lineage(kind) for kind in kinds):
            raise InputError(
                f"--start {path} is a {model.name} model, which cannot start a fit of "
                f"{' or '.join(kind.name for kind in kinds)}. Add --model {model.name}, or leave it out."
            )
        if type(model) in given:
            raise InputError(f"--start {path} is a second {model.name} model. Give one for each model.")
        given[type(model)] = model
    return {kind: given[inner] for kind in kinds for inner in reversed(lineage(kind)) if inner in given}
