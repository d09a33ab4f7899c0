"""The engine of contracts that have a formula in the model's transform, or in its European prices."""

import functools
from typing import Any, Protocol, runtime_checkable

import numpy as np
from jax import Array

from jaxvol.engines.european.prices import METHODS
from jaxvol.engines.groups import pieces
from jaxvol.engines.job import Estimate, Job, Settings, slopes_in_time
from jaxvol.engines.slopes import Slopes, pull_back, total
from jaxvol.inputs.contract import Contract, terms_of
from jaxvol.inputs.vanillas import dynamics_if_any
from jaxvol.models.base import Model
from jaxvol.models.dynamics import ExtendedDynamics
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.shapes import next_power

#: Strikes that share one evaluation of a maturity's transform.
STRIKES = 128
_MOST_AT_ONCE = 64  # contracts in one derivative, which keeps every stage of its work


@runtime_checkable
class HasFormula(Protocol):
    def lacks_formula(self, model: Model) -> str | None:
        """Why there is no formula under this model, or None if there is one."""

    def by_formula(self, job: Job, inversion: str) -> Estimate: ...

    def simulated_cost(self, job: Job) -> float:
        """The milliseconds of any simulation that the formula needs beside the transform."""


def transform_cost(model: Model, inversion: str) -> float:
    """Of one maturity's transform, in about milliseconds. Regimes need a matrix equation, and some models a PDE."""
    dynamics = dynamics_if_any(model)
    has_regimes = dynamics is not None and ExtendedDynamics.of(dynamics).core.regimes is not None
    return (1.0 if model.is_costly() or has_regimes else 0.01) * (1 if inversion == "lewis" else 25)


class Fourier:
    methods: tuple[str, ...] = METHODS
    shares_dates = False

    def refusal(self, model: Model, contract: Contract) -> str | None:
        if not isinstance(contract, HasFormula):
            return f"{type(contract).__name__} has no formula."
        return contract.lacks_formula(model)

    def cost(self, job: Job) -> float:
        assert isinstance(job.contract, HasFormula)
        times = np.broadcast_arrays(*terms_of(job.contract, "time").values())
        rows = np.unique(np.reshape(times, (len(times), -1)), axis=1).shape[1] + 7 * job.size / STRIKES
        return rows * transform_cost(job.model, _inversion(job)) + job.contract.simulated_cost(job)

    def price(self, job: Job) -> Estimate:
        assert isinstance(job.contract, HasFormula)
        return job.contract.by_formula(job, _inversion(job))

    def theta(self, job: Job, first_date: float, first_change: float) -> Array:
        """Extrapolated to a roll of no time, so that a European contract's meets that of `greeks`."""
        years = min(first_date / 500, first_change / 2)
        over_half, over_whole = slopes_in_time(self, job, years / 2, years)
        return 2 * over_half - over_whole

    def slopes(self, job: Job, weights: np.ndarray) -> Slopes:
        """The derivative of the weighted sum of the prices. The model is padded, if it has a surface."""
        assert isinstance(job.contract, HasFormula)
        # A simulation is too slow to run for copies that only fill a piece.
        size = 1 if job.contract.simulated_cost(job) else min(next_power(job.size, 8), _MOST_AT_ONCE)
        return total(
            _slopes(_inversion(job), job.model, each.contract, each.spot, each.curve, each.rates, own)
            for each, own in pieces(job, weights, size, is_group=False)
        )


@functools.partial(Program, runs_briefly=True)
def _slopes(inversion: str, model: Model, *arguments: Any) -> Slopes:
    (contract, spot, curve, rates, weights), settings = arguments, Settings(inversion)

    def prices(model: Model) -> Array:
        return contract.by_formula(  # type: ignore[no-any-return]
            Job(model, contract, spot, curve, rates, settings, needs_delta=False), inversion
        ).price

    return pull_back(prices, model)[1](weights)


def _inversion(job: Job) -> str:
    return job.settings.method if job.settings.method in METHODS else METHODS[0]
