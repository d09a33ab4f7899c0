"""Local vol and leverage on raw SPX days, beside QuantLib's."""

import functools
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxvol
from experiments.benchmarks import peer, peer_local_vol
from experiments.benchmarks.calibration import PEER
from experiments.benchmarks.harness import DAYS, SPX, Row, peak_memory, seconds
from jaxvol.models.parts.leverage import Leveraged
from jaxvol.numerics.black import black_implied_vol

_DAY = "SPX_20190605.csv.gz"
_PARTICLES = 2**15


def run() -> Iterator[Row]:
    q = seconds(lambda: peer.local_fit(SPX), 3)
    compiling = _fit("local-vol")[1]
    fit, elapsed = sorted((_fit("local-vol") for _ in range(5)), key=lambda pair: pair[1])[2]
    note = f"{_quality(fit)}; compile {compiling - elapsed:.0f} s"
    yield Row(f"local vol of {_DAY}", elapsed, PEER, q, note)

    compiling = _fit("heston+local-vol", mixing=0.5)[1]
    for mixing in (0.7, 1.0):
        fit, elapsed = _fit("heston+local-vol", mixing=mixing)
        note = f"{_quality(fit)}; compile {compiling - elapsed:.0f} s; {peak_memory()}"
        yield Row(f"Heston, local vol and leverage of {_DAY}, mixing {mixing:g}", elapsed, PEER, q, note)
    yield _particles(fit, elapsed)
    yield _paths(fit)
    fit, elapsed = _fit("heston+local-vol", whole_market=True)
    yield Row(
        f"Heston, local vol and leverage of the whole market of {_DAY}", elapsed, PEER, q, _quality(fit)
    )
    yield _many(q)
    yield from _andreasen_huge()


def _fit(model: str, whole_market: bool = False, **fixed: float) -> tuple[jaxvol.Fit, float]:
    """From the file to the result."""
    start = time.perf_counter()
    chain = jaxvol.read_chain(next(path for path in DAYS if path.name == _DAY), whole_market=whole_market)
    return jaxvol.calibrate(chain, model, fixed=fixed or None), time.perf_counter() - start


def _quality(fit: jaxvol.Fit) -> str:
    return f"RMSE {100 * fit.metrics['iv_rmse']:.3f}, {fit.metrics['inside_spread']:.2%} inside the spread"


def _particles(fit: jaxvol.Fit, elapsed: float) -> Row:
    """QuantLib is given our Heston and our surface. Its own engine then scores both leverages."""
    assert isinstance(fit.model, Leveraged)
    surface, quotes = fit.model.surface, fit.quotes.sort_values(["maturity", "strike"])
    days = 365 * quotes["maturity"]
    sample = quotes[abs(days - days.round()) < 1e-6].iloc[::157]  # QuantLib's expiries are whole days
    days, strikes = (
        np.round(365 * sample["maturity"]).astype(int).tolist(),
        sample["strike"] / sample["forward"],
    )
    table = peer_local_vol.table(surface.local_vol_at, surface.times, surface.times, 4.0)
    heston, start = peer_local_vol.heston_model(fit.model.mixed), time.perf_counter()
    leverage = peer_local_vol.particle_leverage(table, heston, [*sorted(set(days)), 926], _PARTICLES)
    their_time = time.perf_counter() - start

    def error(leverage: object) -> float:
        prices = [
            peer_local_vol.european(heston, leverage, *terms) for terms in zip(days, strikes, strict=True)
        ]
        vols = black_implied_vol(np.array(prices), 1.0, strikes, sample["maturity"], strikes >= 1)
        return 100 * np.sqrt(np.mean((vols - sample["iv"]) ** 2))

    ours = peer_local_vol.table(fit.model.leverage_at, fit.model.times, surface.times, 4.0)
    note = (
        f"RMSE on {len(sample)} quotes by FdHestonVanillaEngine {error(ours):.3f}, peer {error(leverage):.3f}"
    )
    return Row("the same", elapsed, f"HestonSLVMCModel, {_PARTICLES:,} paths", their_time, note)


def _paths(fit: jaxvol.Fit) -> Row:
    """Eight quotes across each of four expiries, by simulation. The error includes its noise."""
    expiries = [quotes.sort_values("strike") for _, quotes in fit.quotes.groupby("maturity")]
    errors, start = [], time.perf_counter()
    for quotes in (expiries[index] for index in (0, 11, 21, 32)):
        quotes = quotes.iloc[np.linspace(0, len(quotes) - 1, 8).astype(int)]
        terms: dict[str, Any] = {name: quotes[name].to_numpy() for name in ("strike", "maturity")}
        terms |= {"curve": fit.curve, "is_call": (quotes["type"] == "call").to_numpy()}
        prices = jaxvol.simulate_price(fit.model, **terms, paths=400_000, seed=1).price
        errors.append(jaxvol.implied_vol(prices, **terms) - quotes["iv"].to_numpy())
    note = f"RMSE {100 * np.sqrt(np.mean(np.square(errors))):.3f}; the time includes compiling"
    return Row("32 of its quotes from 400,000 paths", time.perf_counter() - start, note=note)


def _many(q: float) -> Row:
    chains, start = [jaxvol.read_chain(path, whole_market=True) for path in DAYS], time.perf_counter()
    fits = jaxvol.calibrate_many(chains, "local-vol")
    elapsed = (time.perf_counter() - start) / len(chains)
    worst = min(fit.metrics["inside_spread"] for fit in fits if isinstance(fit, jaxvol.Fit))
    return Row(
        f"local vol of the whole market on each of {len(chains)} raw days",
        elapsed,
        PEER,
        q,
        f"worst day {worst:.2%} inside the spread",
    )


def _andreasen_huge() -> Iterator[Row]:
    rows, whole = peer.read(SPX), jaxvol.read_chain(SPX)
    for every in (8, 1):
        chain = whole.select(np.arange(len(whole)) % every == 0)
        error = abs(jaxvol.calibrate(chain, "local-vol").quotes["iv_error"]).mean()
        elapsed, start = seconds(functools.partial(jaxvol.calibrate, chain, "local-vol")), time.perf_counter()
        try:
            theirs, their_time = (
                f"{100 * peer_local_vol.andreasen_huge(rows[::every]):.3f}",
                time.perf_counter() - start,
            )
        except RuntimeError as failure:
            theirs, their_time = f"failed: {failure}", None
        note = f"mean error {100 * error:.3f}, peer {theirs}"
        yield Row(
            f"local vol of {len(chain):,} quotes of {SPX.name}",
            elapsed,
            "AndreasenHugeVolatilityInterpl",
            their_time,
            note,
        )
