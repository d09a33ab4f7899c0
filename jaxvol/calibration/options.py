"""The settings of a fit. Imports nothing heavy, so that `jaxvol --help` can list them."""

import dataclasses
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from jaxvol.errors import OPTIONS, InputError, unknown_name

LOSSES = ("iv", "price", "vega", "relative", "spread")
OPTIMIZERS = ("apso", "pso", "ga")
REFINERS = ("lm", "lbfgs", "adam", "none")
_MOST_EVALUATIONS = 2_000_000  # every position and random draw of a search is held in memory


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
    feller: bool = _option(False, "Require 2·kappa·theta >= sigma² of every square-root factor.")
    particles: int | None = _option(None, "Size of the population. The default suits the model.", least=4)
    generations: int | None = _option(
        None, "Generations of the search. The default suits the model.", least=1
    )
    starts: int | None = _option(
        None, "How many points to refine. The default suits the model and the chain.", least=1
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
                least = option.metadata["least"]
                if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
                    raise InputError(
                        f"--{name} must be a whole number of at least {least}, but is {value!r}."
                    )
                object.__setattr__(self, name, int(value))
        if (self.particles or 64) * (self.generations or 8) > _MOST_EVALUATIONS:
            raise InputError(
                f"--particles times generations may be at most {_MOST_EVALUATIONS:,}. Lower one of them."
            )
        weight = self.prior_weight
        if weight is not None:
            if (
                isinstance(weight, bool)
                or not isinstance(weight, numbers.Real)
                or not 0 <= float(weight) <= 1e12
            ):
                raise InputError(f"--prior-weight must be a number from 0 to 1e12, but is {weight!r}.")
            object.__setattr__(self, "prior_weight", float(weight))
        if self.feller not in (True, False):
            raise InputError(f"feller must be true or false, but is {self.feller!r}.")
        for name, example in (("bounds", '{"kappa": [0.5, 5]}'), ("fixed", '{"kappa": 2}')):
            if not isinstance(getattr(self, name) or {}, Mapping):
                raise InputError(f"{name} must map parameters' names to values, as in {example}.")


OPTIONS.update(dict.fromkeys(("seed", "particles", "generations", "starts", "prior", "prior_weight"), ()))
