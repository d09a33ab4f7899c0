"""The arguments of one fit, and from them the family of models to fit and the spaces to search.

An earlier fit, given as a start or a prior, is first brought forward to the date of the chain.
"""

import datetime
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxvol.calibration.options import FitOptions
from jaxvol.calibration.parameters.box import Scales
from jaxvol.calibration.parameters.calendar import Calendar, event_times
from jaxvol.calibration.parameters.family import Family, lineage, values_of
from jaxvol.calibration.parameters.space import Space, build_spaces
from jaxvol.calibration.record import FitRecord, model_in
from jaxvol.errors import InputError
from jaxvol.market.chain import Chain
from jaxvol.models import split_name
from jaxvol.models.base import Model
from jaxvol.models.parts import Part, unwrap
from jaxvol.pricing.model_check import require_martingale

#: An earlier result, in any of its forms.
Earlier = FitRecord | Model | Mapping[str, Any]


def earlier_model(name: str, earlier: Earlier, today: datetime.date | None) -> Model:
    """The model in the argument `name`, with its events moved nearer by the days since it was fitted."""
    model = model_in(earlier) if isinstance(earlier, Mapping) else earlier
    model = model.model if isinstance(model, FitRecord) else model
    if not isinstance(model, Model) or model.population_shape():
        raise InputError(f"{name} must be a fit or one model, but is {model!r:.80}.")
    core, clock, events = unwrap(model)
    if events is None or not (elapsed := _years_since(earlier, today)):
        return model
    is_coming = events.times >= elapsed
    return events.replace(
        model=core if clock is None else clock.replace(model=core),
        times=events.times[is_coming] - elapsed,
        move=events.move[is_coming] if np.ndim(events.move) else events.move,
    )


def earlier_events(earlier: Earlier, today: datetime.date | None) -> list[str | float] | None:
    """The events of an earlier fit, each at the same date as it was then. None if it had none."""
    elapsed = _years_since(earlier, today)
    if given := _field(earlier, "settings").get("events"):
        return [event if isinstance(event, str) else event - elapsed for event in given]
    events = unwrap(earlier_model("prior", earlier, today))[2]
    return None if events is None else events.times.tolist() or None


def _field(earlier: Earlier, name: str) -> Mapping[str, Any]:
    """A fit's `settings` or `data`. A bare model has neither."""
    fields = vars(earlier) if isinstance(earlier, FitRecord) else earlier
    return (fields.get(name) if isinstance(fields, Mapping) else None) or {}


def _years_since(earlier: Earlier, today: datetime.date | None) -> float:
    then = _field(earlier, "data").get("date")
    return (today - datetime.date.fromisoformat(then)).days / 365 if then and today else 0.0


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of one `calibrate` call. The chain is None while they are only being checked."""

    chain: Chain | None
    model: str | type[Model]
    options: FitOptions
    weights: ArrayLike | None = None
    start: Earlier | None = None
    progress: Callable[[str], None] | None = None
    prior: Earlier | None = None

    def announce(self, stage: str) -> None:
        if self.progress:
            self.progress(stage)

    def with_options(self, **changes: Any) -> "Request":
        return replace(self, options=replace(self.options, **changes))

    def with_bounds(self, defaults: Mapping[str, tuple[float, float]]) -> "Request":
        """The same request, with these bounds wherever the user gave none. Bounds free a parameter that is
        held by default.
        """
        return self.with_options(bounds={**defaults, **(self.options.bounds or {})})

    def kind_and_parts(self) -> tuple[type[Model], tuple[str, ...]]:
        if not (isinstance(self.model, type) and issubclass(self.model, Model)):
            return split_name(self.model)
        if issubclass(self.model, Part):
            raise InputError('Name the model and its part, as in "heston+clock" or "heston+events".')
        return self.model, ()

    @functools.cached_property
    def earlier(self) -> dict[str, Model]:
        """The models in `start` and `prior`, where given. A start may be a simpler model than the one to fit."""
        kind, parts = self.kind_and_parts()
        given = {"start": self.start, "prior": self.prior}
        models = {name: earlier_model(name, x, self._date) for name, x in given.items() if x is not None}
        for name, model in models.items():
            core, *wrappers = unwrap(model)
            own_parts = {part.suffix for part in wrappers if isinstance(part, Part)}
            is_same = type(core) is kind and own_parts == {*parts}
            is_simpler = type(core) in lineage(kind) and own_parts <= {*parts}
            if not (is_same or (is_simpler and name == "start")):
                raise InputError(
                    f"A {model.name} model cannot {'be the prior of' if is_simpler else 'start'} a "
                    f"{'+'.join([kind.name, *parts])} fit. Pass one of the same model."
                )
        return models

    def earlier_values(self, family: Family) -> dict[str, np.ndarray]:
        return {name: values_of(model, family) for name, model in self.earlier.items()}

    def events(self) -> list[str | float]:
        """The events that the user gave, or else those of the prior or the start."""
        (kind, parts), events = self.kind_and_parts(), self.options.events
        if "events" not in parts:
            if events is not None:
                raise InputError(f'--events needs a model that has them, such as "{kind.name}+events".')
            return []
        for earlier in (self.prior, self.start):
            events = events or (None if earlier is None else earlier_events(earlier, self._date))
        if not events:
            raise InputError(
                f'{self.model} needs --events: their dates, such as "2026-07-29", or times in years.'
            )
        return list(events)

    def family(self, maturities: np.ndarray) -> Family:
        """Static fields come from `fixed`, or else the earlier fit, or else the model's choice for these maturities."""
        (kind, parts), options = self.kind_and_parts(), self.options
        cores = {name: unwrap(model)[0] for name, model in self.earlier.items()}
        fields = kind.static_for(maturities)
        for core in (core for core in cores.values() if type(core) is kind):
            fields |= _static_among(kind, core.static_values()) | core.submodels()
        fields |= _static_among(kind, options.fixed or {})
        family = Family.of(kind, options.formula, **fields)
        for name, core in cores.items():
            if len(values_of(core, family)) != len(family.labels()):
                raise InputError(
                    f"The {name} has other {', '.join(fields)} than this fit. Make them the same."
                )
        if parts and not family.example().has_transform:
            raise InputError(
                f'+{parts[0]} needs a characteristic function, which this formula lacks. Use "exact".'
            )
        events = self.events()
        if self.chain is None:
            return family
        return family._replace(calendar=Calendar.of(parts, maturities, event_times(events, self.chain)))

    def spaces(self, family: Family, scales: Scales) -> list[Space]:
        static = _static_among(family.kind, self.options.fixed or {})
        fixed = {key: value for key, value in (self.options.fixed or {}).items() if key not in static}
        prior = None if self.prior is None else self.earlier_values(family)["prior"]
        spaces = build_spaces(family, self.options.bounds or {}, fixed, scales, include=prior)
        family.example()  # which checks the static fields
        if self.chain is not None:
            box = spaces[0].box  # any point inside it will do, and has the fixed values
            require_martingale(family.core.model(box.decode(box.inside(np.full(len(box.lower), 0.4)))))
        return spaces

    def no_price_error(self, family: Family) -> InputError:
        return InputError(
            f"No {family.name} parameters were found that price every quote"
            f"{' and meet the Feller condition' if self.options.feller else ''}. "
            "Widen the bounds, fix fewer parameters, or narrow the chain's maturities."
        )

    @property
    def _date(self) -> datetime.date | None:
        return self.chain.date if isinstance(self.chain, Chain) else None


def _static_among(kind: type[Model], fields: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if key in kind.static_defaults() and key != "formula"}
