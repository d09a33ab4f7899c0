"""Piecewise and rough Heston on the SPX chain, beside QuantLib's engines and fits."""

import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import QuantLib as ql

import jaxvol
from experiments.benchmarks import peer
from experiments.benchmarks.calibration import fits
from experiments.benchmarks.harness import SPX, Row, seconds
from jaxvol.chain_pricer import chain_contracts

PIECEWISE: dict[str, Any] = {
    "v0": 0.02,
    "breaks": [0.1, 0.25, 0.6, 1.2],
    "kappa": [4.0] * 5,
    "theta": [0.05, 0.035, 0.035, 0.035, 0.04],
    "sigma": [1.1, 0.9, 0.8, 0.8, 0.9],
    "rho": [-0.7, -0.75, -0.8, -0.8, -0.8],
}
ROUGH = {"v0": 0.0235, "kappa": 1.69, "theta": 0.043, "sigma": 0.59, "rho": -0.71, "hurst": 0.38}
_NODES = 128  # of the peer's Fourier integral, and its default
_ADAMS_STEPS = (256, 2048)  # its default, and enough to come within 1e-7 of the forward


def run() -> list[Row]:
    return [*pricing(), *fits([("piecewise-heston", 3)]), rough_fit()]


def pricing() -> list[Row]:
    rows, engine = peer.read(SPX), ql.AnalyticRoughHestonEngine
    piecewise = {"AnalyticPTDHestonEngine": lambda: ql.AnalyticPTDHestonEngine(_piecewise(rows))}
    rough = {
        f"Adams engine, {steps} steps": lambda steps=steps: engine(_rough(rows, ROUGH), _NODES, steps)
        for steps in _ADAMS_STEPS
    }
    return [
        *_chain(jaxvol.model_from_dict({"model": "piecewise-heston", **PIECEWISE}), rows, piecewise),
        *_chain(jaxvol.model_from_dict({"model": "rough-heston", **ROUGH}), rows, rough),
    ]


def rough_fit() -> Row:
    """The peer fits on its Padé approximation. Both fits are then repriced exactly."""
    start = time.perf_counter()
    rows = peer.read(SPX)
    model = _rough(rows, peer.START | {"hurst": 0.25})
    claimed = peer.fit_by(
        rows, model, ql.AnalyticRoughHestonEngine(model, 64, 256, ql.AnalyticRoughHestonEngine.Pade)
    )
    their_time = time.perf_counter() - start
    theirs = _rmse({"model": "rough-heston"} | {name: getattr(model, name)() for name in ROUGH})

    errors: list[float] = []

    def fit() -> None:
        errors.append(
            jaxvol.calibrate(jaxvol.read_chain(SPX), "rough-heston", seed=len(errors)).metrics["iv_rmse"]
        )

    first, warm = seconds(fit, 1), seconds(fit, 3)
    note = (
        f"worst RMSE {100 * max(errors):.4f}, peer {100 * theirs:.4f} ({100 * claimed:.4f} before repricing); "
        f"compile {first - warm:.0f} s"
    )
    return Row("global rough-heston fit", warm, "QuantLib's local fit with Padé", their_time, note)


def _chain(model: jaxvol.Model, rows: Sequence[Any], engines: dict[str, Callable[..., Any]]) -> list[Row]:
    """Errors are against `price_with_error`, and ours includes that price's own estimated error."""
    chain = jaxvol.read_chain(SPX)
    forward, exact = (
        chain.quotes["forward"].to_numpy(),
        jaxvol.price_with_error(model, **chain_contracts(chain)),
    )
    price = functools.partial(jaxvol.ChainPricer(chain), jax.device_put(model))
    ours = ((abs(price() - exact.price) + exact.error) / forward).max()
    ours_time, results = seconds(lambda: jax.block_until_ready(price()), 51), []
    for name, engine in engines.items():
        options = _options(rows, engine())  # a new engine, since one keeps what it has solved
        start = time.perf_counter()
        theirs = np.array([option.NPV() for option in options])
        elapsed = time.perf_counter() - start
        note = f"error/forward below {ours:.0e}, peer {(abs(theirs - exact.price) / forward).max():.0e}"
        results.append(Row(f"{model.name} through ChainPricer", ours_time, name, elapsed, note))
    return results


def _rmse(parameters: dict[str, Any]) -> float:
    chain = jaxvol.read_chain(SPX)
    contracts = chain_contracts(chain)
    vols = jaxvol.implied_vol(jaxvol.price(jaxvol.model_from_dict(parameters), **contracts), **contracts)
    return math.sqrt(np.mean((np.asarray(vols) - chain.quotes["iv"].to_numpy()) ** 2))


def _options(rows: Sequence[Any], engine: Any) -> list[Any]:
    kinds = {"call": ql.Option.Call, "put": ql.Option.Put}
    payoffs = (ql.PlainVanillaPayoff(kinds[row["type"]], float(row["strike"])) for row in rows)
    exercises = (ql.EuropeanExercise(peer.TODAY + int(row["days"])) for row in rows)
    options = list(map(ql.VanillaOption, payoffs, exercises))
    for option in options:
        option.setPricingEngine(engine)
    return options


def _process(rows: Sequence[Any], parameters: dict[str, float]) -> Any:
    ql.Settings.instance().evaluationDate = peer.TODAY
    curves = (peer.curve(rows, column) for column in ("rate", "dividend_yield"))
    spot = ql.makeQuoteHandle(float(rows[0]["spot"]))
    return ql.HestonProcess(*curves, spot, *(parameters[name] for name in peer.START))


def _rough(rows: Sequence[Any], parameters: dict[str, float]) -> Any:
    return ql.RoughHestonModel(_process(rows, parameters), parameters["hurst"])


def _piecewise(rows: Sequence[Any]) -> Any:
    process, by_piece = _process(rows, peer.START), []
    for name in ("theta", "kappa", "sigma", "rho"):
        by_piece.append(ql.PiecewiseConstantParameter(PIECEWISE["breaks"], ql.NoConstraint()))
        for index, value in enumerate(PIECEWISE[name]):
            by_piece[-1].setParam(index, value)
    market = (process.riskFreeRate(), process.dividendYield(), process.s0())
    grid = ql.TimeGrid([*PIECEWISE["breaks"], 100.0])
    return ql.PiecewiseTimeDependentHestonModel(*market, PIECEWISE["v0"], *by_piece, grid)
