"""Fits of models that write only `dynamics`, each beside the built-in model of the same or the nearest structure."""

import itertools
from typing import Any

import jaxvol
from experiments.benchmarks.harness import SPX, Row, seconds
from jaxvol.models.dynamics import Dynamics, Factor, Jumps, Regimes
from jaxvol.models.parameters import (
    JUMP_MEAN,
    JUMP_RATE,
    JUMP_VOL,
    KAPPA,
    RHO,
    SIGMA,
    SWITCH_RATES,
    THETA,
    V0,
    Value,
)


class OwnBates(jaxvol.Model):
    """Bates's model, with none of the optional hooks."""

    name = "own-bates"
    v0: Value = V0.field()
    kappa: Value = KAPPA.field()
    theta: Value = THETA.field()
    sigma: Value = SIGMA.field()
    rho: Value = RHO.field()
    jump_rate: Value = JUMP_RATE.field()
    jump_mean: Value = JUMP_MEAN.field()
    jump_vol: Value = JUMP_VOL.field()

    def dynamics(self) -> Dynamics:
        factor = Factor(self.v0, self.kappa, self.theta, self.sigma, self.rho)
        return Dynamics((factor,), jumps=Jumps(self.jump_rate, self.jump_mean, self.jump_vol))


class OwnDoubleHeston(jaxvol.Model):
    """Double Heston, with none of the optional hooks."""

    name = "own-double-heston"
    v0: Value = V0.field(2)
    kappa: Value = KAPPA.field(2)
    theta: Value = THETA.field(2)
    sigma: Value = SIGMA.field(2)
    rho: Value = RHO.field(2)

    def dynamics(self) -> Dynamics:
        return Dynamics(tuple(map(Factor, self.v0, self.kappa, self.theta, self.sigma, self.rho)))


class SwitchingJumps(OwnDoubleHeston):
    """Double Heston, and jumps whose rate depends on the regime."""

    name = "switching-jumps"
    jump_rate: Value = JUMP_RATE.field(2)
    jump_mean: Value = JUMP_MEAN.field()
    jump_vol: Value = JUMP_VOL.field()
    switch_rates: Value = SWITCH_RATES.field(2)

    def dynamics(self) -> Dynamics:
        jumps, regimes = Jumps(self.jump_rate, self.jump_mean, self.jump_vol), Regimes(self.switch_rates, 1.0)
        return super().dynamics()._replace(jumps=jumps, regimes=regimes)


def _timed(model: Any) -> tuple[float, float]:
    """The time of a compiled fit, and the worst error over its seeds in vol points."""
    chain, seeds, errors = jaxvol.read_chain(SPX), itertools.count(), []

    def fit() -> None:
        errors.append(100 * jaxvol.calibrate(chain, model, seed=next(seeds)).metrics["iv_rmse"])

    fit()
    return seconds(fit, 3), max(errors)


def run() -> list[Row]:
    built_in, rows = {name: _timed(name) for name in ("bates", "double-heston")}, []
    for kind, peer in (
        (OwnBates, "bates"),
        (OwnDoubleHeston, "double-heston"),
        (SwitchingJumps, "double-heston"),
    ):
        (time, error), (their_time, their_error) = _timed(kind), built_in[peer]
        note = f"worst RMSE {error:.4f}, peer {their_error:.4f}"
        rows.append(Row(f"fit of {kind.name}, from its dynamics", time, f"built-in {peer}", their_time, note))
    return rows
