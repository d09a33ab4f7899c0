"""The settings of a fit. Imports nothing heavy, so that `jaxvol --help` can list them."""

import contextlib
import dataclasses
import datetime
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from jaxvol.checks import finite_number, whole_number
from jaxvol.errors import OPTIONS, InputError, unknown_name

LOSSES = ("iv", "price", "vega", "relative", "spread")
OPTIMIZERS = ("apso", "pso", "ga")
REFINERS = ("lm", "lbfgs", "adam", "none")
_MOST_EVALUATIONS = 2_000_000  # particles times generations


def _option(default: Any, help: str, **limits: Any) -> Any:
    return field(default=default, metadata={"help": help, **limits})


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """Everything but the data that decides a fit. The CLI, study files and the service all take these."""

    loss: str = _option("iv", "What to minimise: iv, price, vega, relative or spread.", choices=LOSSES)
    optimizer: str = _option("apso", "Global search: apso, pso or ga.", choices=OPTIMIZERS)
    refine: str = _option("lm", "Local refinement: lm, lbfgs, adam or none.", choices=REFINERS)
    seed: int = _option(0, "Seed of the search. On a CPU, the same seed gives the same fit.", least=0)
    formula: str | None = _option(
        None, "exact (default), published or asymptotic, where a model has a choice."
    )
    bounds: Mapping[str, Any] | None = _option(
        None, "Search range of a parameter, or of one element as in kappa[0]."
    )
    fixed: Mapping[str, Any] | None = _option(
        None, "Value at which to hold a parameter, or one element of it."
    )
    events: Sequence[str | float] | None = _option(
        None, "For +events: each event's date, perhaps with a time of day, or its time in years."
    )
    feller: bool = _option(False, "Require 2·kappa·theta >= sigma² of every square-root factor.")
    particles: int | None = _option(None, "Size of the population. The default suits the model.", least=4)
    generations: int | None = _option(
        None, "Generations of the search. The default suits the model.", least=1
    )
    starts: int | None = _option(
        None,
        "Descents by gradient steps, over all the generations. By default every particle takes one in each.",
        least=1,
    )
    search_dtype: str = _option(
        "float64", "float32 makes the swarm faster on many cards.", choices=("float64", "float32")
    )

    prior_weight: float | None = _option(None, "Scales the pull toward the prior. The default is 1.")

    def __post_init__(self) -> None:
        for option in dataclasses.fields(self):
            name, value = option.name, getattr(self, option.name)
            if value is None and option.default is None:
                continue
            if "choices" in option.metadata and value not in option.metadata["choices"]:
                raise unknown_name(name, value, option.metadata["choices"])
            if "least" in option.metadata:
                object.__setattr__(self, name, whole_number(f"--{name}", value, option.metadata["least"]))
        if (self.particles or 64) * (self.generations or 8) > _MOST_EVALUATIONS:
            raise InputError(
                f"--particles times generations may be at most {_MOST_EVALUATIONS:,}. Lower one of them."
            )
        if self.prior_weight is not None:
            object.__setattr__(
                self, "prior_weight", finite_number("--prior-weight", self.prior_weight, 0, 1e12)
            )
        if self.events is not None:
            is_list = isinstance(self.events, Iterable) and not isinstance(self.events, str)
            events = [_event(event) for event in (self.events if is_list else [self.events])]
            if not events or len(set(events)) < len(events):
                raise InputError(f"--events must name one event or more, each once, but has {events}.")
            object.__setattr__(self, "events", events)
        if self.feller not in (True, False):
            raise InputError(f"feller must be true or false, but is {self.feller!r}.")
        for name, example in (("bounds", '{"kappa": [0.5, 5]}'), ("fixed", '{"kappa": 2}')):
            if not isinstance(getattr(self, name) or {}, Mapping):
                raise InputError(f"{name} must map parameters' names to values, as in {example}.")


def _event(value: Any) -> str | float:
    """A time in years, or ISO text that has a time of day only if the event has one."""
    if getattr(getattr(value, "dtype", None), "kind", None) == "M":
        value = value.astype("M8[s]").item()
    with contextlib.suppress(TypeError, ValueError):
        moment = datetime.datetime.fromisoformat(
            value.isoformat() if isinstance(value, datetime.date) else value
        )
        return moment.date().isoformat() if moment.time() == datetime.time() else moment.isoformat()
    with contextlib.suppress(TypeError, ValueError):
        if not isinstance(value, bool) and math.isfinite(years := float(value)):
            return years
    raise InputError(
        f'--events must be dates such as "2026-07-29" or "2026-07-29 08:30", or times in years, but has {value!r:.80}.'
    )


OPTIONS.update(
    dict.fromkeys(("events", "seed", "particles", "generations", "starts", "prior", "prior_weight"), ())
)
