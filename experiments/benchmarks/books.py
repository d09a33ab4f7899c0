"""A book's prices and risk under the models that reprice the market, on a raw SPX day."""

import functools
import os
import resource
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxvol
from experiments.benchmarks import peer, peer_local_vol
from experiments.benchmarks.calibration import PEER
from experiments.benchmarks.harness import MARKET, SPX, Row, peak_memory, seconds
from experiments.benchmarks.startup import process
from jaxvol.contracts import Barrier
from jaxvol.models.parts.leverage import Leveraged

_DAY = MARKET / "spx-2019" / "SPX_20190605.csv.gz"
_STRIKE, _UPPER = 2825.0, 3300.0
_BARRIER = Barrier(strike=_STRIKE, maturity=1.0, upper=_UPPER)
_PEER_GRIDS = ((50, 100, 25), (100, 200, 50), (200, 400, 100), (400, 800, 100))


def run() -> Iterator[Row]:
    q, chain = seconds(lambda: peer.local_fit(SPX), 3), jaxvol.read_chain(_DAY)
    fits = {model: jaxvol.calibrate(chain, model) for model in ("local-vol", "heston+local-vol")}
    leveraged = fits["heston+local-vol"]
    yield _barrier(leveraged)
    paths = functools.partial(
        jaxvol.simulate_paths, leveraged.model, curve=leveraged.curve, times=np.ones(1), paths=100_000
    )
    yield Row("100,000 one-year paths under leverage", _warm(lambda: jax.block_until_ready(paths())), PEER, q)
    for model, fit in fits.items():
        yield _vegas(model, fit, q)
    yield _book("local-vol", fits["local-vol"])
    yield _command(jaxvol.calibrate(chain, "double-heston+clock"), q)


def _warm(work: Callable[[], object], repeats: int = 3) -> float:
    work()
    return seconds(work, repeats)


def _barrier(fit: jaxvol.Fit) -> Row:
    """Both get the same leverage and a flat rate. The peer's grid is the first within 0.1% of our finest price."""
    model, spot, rate = fit.model, float(fit.curve.spot), 0.005
    assert isinstance(model, Leveraged)

    def ours(resolution: int | None = None) -> float:
        return float(jaxvol.value(model, _BARRIER, spot=spot, rate=rate, resolution=resolution).price)

    elapsed, exact = _warm(ours), ours(3)
    leverage = peer_local_vol.table(
        lambda time, x: model.leverage_at(time, x - rate * time), model.times, model.surface.times, 4.0
    )
    heston, prices = peer_local_vol.heston_model(model.mixed, rate), []

    def theirs(grid: tuple[int, int, int]) -> None:
        terms = (365, _STRIKE / spot, _UPPER / spot)
        prices.append(spot * peer_local_vol.up_and_out_call(heston, leverage, *terms, grid))

    for grid in _PEER_GRIDS:
        their_time = seconds(functools.partial(theirs, grid), 1)
        if abs(prices[-1] / exact - 1) < 1e-3:
            break
    note = f"error {ours() / exact - 1:+.3%}, peer {prices[-1] / exact - 1:+.3%} on {grid}"
    return Row("a one-year barrier under leverage", elapsed, "FdHestonBarrierEngine", their_time, note)


def _vegas(model: str, fit: jaxvol.Fit, q: float) -> Row:
    elapsed, vega = _warm(lambda: fit.quote_risk(_BARRIER)), fit.quote_risk(_BARRIER)["vega"]
    up, down = (float(fit.shift(vol=step).value(_BARRIER, resolution=1).price) for step in (1e-3, -1e-3))
    note = f"sum {vega.sum():.1f}, by refitting {(up - down) / 2e-3:.1f}; {peak_memory()}"
    return Row(f"all {len(vega):,} vegas of that barrier under {model}", elapsed, PEER, q, note)


def _book(model: str, fit: jaxvol.Fit) -> Row:
    book = jaxvol.read_book(mixed_book(float(fit.curve.spot)))
    valuing, elapsed = _warm(lambda: fit.value(book), 1), _warm(lambda: fit.quote_risk(book), 1)
    return Row(
        f"the vegas of {len(book)} contracts under {model}", elapsed, "fit.value", valuing, peak_memory()
    )


def mixed_book(spot: float) -> pd.DataFrame:
    """200 synthetic positions that expire in six months or a year."""
    rng, rows = np.random.default_rng(0), []
    counts = {"european": 120, "digital": 24, "american": 20, "barrier": 20, "asian": 12, "autocallable": 4}
    for style, count in counts.items():
        for number in range(count):
            maturity, strike = (1 + number % 2) / 2, 25 * round(spot * rng.uniform(0.9, 1.1) / 25)
            row: dict[str, Any] = {"strike": strike, "maturity": maturity, "type": "put"}
            fixings = " ".join(str(maturity * quarter / 4) for quarter in range(1, 5))
            if style == "barrier":
                row |= {"type": "call", "upper": 25 * round(spot * rng.uniform(1.15, 1.25) / 25)}
            elif style == "asian":
                row = {"strike": strike, "type": "call", "fixings": fixings}
            elif style == "autocallable":
                row = {"fixings": fixings, "reference": spot, "coupon": 0.02, "protection": 0.8}
            rows.append({"style": style, **row, "quantity": rng.choice([-20, -10, 10, 20])})
    return pd.DataFrame(rows)


def _command(fit: jaxvol.Fit, q: float) -> Row:
    """Processor time, of a process that finds its compiled code on disk."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        fit.save(folder / "fit.json")
        (folder / "book.csv").write_text(
            "strike,maturity,type,quantity\n2700,0.25,put,-20\n2900,0.5,call,10\n"
        )
        command = [
            "-m",
            "jaxvol",
            "risk",
            *(os.fspath(folder / x) for x in ("fit.json", "book.csv")),
            "--json",
        ]

        def used(*flags: str) -> float:
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            process([*command, *flags], folder)
            return float(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)

        first, second, plain = used(), used(), used("--no-ladder")
    note = f"{plain:.2f} s with --no-ladder; the first process {first:.0f} s"
    return Row("jaxvol risk on two Europeans under double-heston+clock", second, PEER, q, note)
