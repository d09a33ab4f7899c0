"""`jaxvol devices --check`: the same work on the devices in use and on the CPU, compared and timed.

`make gpu-check` compiles this same list of work for a GPU, and the tests run it in a GPU's forms.
"""

import contextlib
import functools
import statistics
import time
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxvol
from jaxvol.contracts import American, Asian, Barrier, Contract
from jaxvol.engines.status import error_limit
from jaxvol.errors import InputError
from jaxvol.market import sample_chain
from jaxvol.runtime.devices import gpu_forms

_MATURITIES, _STRIKES = 64, 256
_PARAMETER_SETS, _CHAINS, _SCENARIOS, _PATHS = 64, 16, 16, 100_000
_FIT_GAP = 0.01  # as a share of the CPU's error
_RISK_GAP = 1e-3  # as a share of the largest result
_STANDARD_ERRORS = 4
_REPEATS, _LONG_SECONDS = 3, 1.0  # long work is timed once


class Work(NamedTuple):
    """`run()` waits for its result. `judge(found, expected)` gives the gap between two results, and its limit."""

    kind: str
    label: str
    run: Callable[[], Any]
    judge: Callable[[Any, Any], tuple[float, float]]


class Comparison(NamedTuple):
    """Seconds after compilation, and what the work's judge found."""

    model: str
    work: str
    cpu_seconds: float
    seconds: float
    gap: float
    limit: float

    @property
    def agrees(self) -> bool:
        return self.gap <= self.limit


@contextlib.contextmanager
def on_the_cpu() -> Iterator[None]:
    with jaxvol.use_device("cpu:0"), gpu_forms(False):
        yield


def compare(name: str, kinds: Collection[str], show: Callable[[str], None]) -> Iterator[Comparison]:
    """These kinds of work under one model, on the synthetic sample chain and at the parameters that the CPU fits."""
    chain = sample_chain()
    show(f"{name}: fitting on the CPU")
    with on_the_cpu():
        fit = jaxvol.calibrate(chain, name)
    for work in works(name, chain, fit):
        if work.kind not in kinds:
            continue
        show(f"{name}: {work.label}")
        try:
            with on_the_cpu():
                expected, cpu_seconds = _timed(work.run)
        except InputError:  # this engine does not take this model
            continue
        found, seconds = _timed(work.run)
        yield Comparison(name, work.label, cpu_seconds, seconds, *work.judge(found, expected))


def works(name: str, chain: jaxvol.Chain, fit: jaxvol.Fit, count: int = 41) -> Iterator[Work]:
    """All that is checked of a model, given its fit of the chain. `count` is the most contracts on a grid."""
    judge = functools.partial(_fit_gap, fit.quotes)
    yield Work("fit", "a fit", lambda: [jaxvol.calibrate(chain, name)], judge)
    if name in ("heston", "black-scholes"):  # on the CPU, so many fits of another model take too long
        yield Work("fit", f"{_CHAINS} fits", lambda: jaxvol.calibrate_many([chain] * _CHAINS, name), judge)
    yield from european_works(chain, fit.model)
    yield from contract_works(chain, fit.model, count)
    yield quote_vegas(fit)
    yield _scenarios(fit)


def european_works(chain: jaxvol.Chain, model: jaxvol.Model) -> Iterator[Work]:
    quoted = chain.quotes["maturity"]
    maturity = np.geomspace(quoted.min(), quoted.max(), _MATURITIES)[:, None]
    strike = np.exp(0.2 * np.sqrt(maturity) * np.linspace(-2, 2, _STRIKES))
    many: dict[str, Any] = {"spot": 1.0, "strike": strike, "maturity": maturity}
    few: dict[str, Any] = {"spot": 1.0, "strike": strike[::16, ::16], "maturity": maturity[::16]}
    yield Work(
        "prices", f"{strike.size:,} prices", lambda: np.asarray(jaxvol.price(model, **many)), _price_gap
    )

    if model.has_transform:
        models = jax.tree.map(lambda x: np.multiply.outer(np.linspace(0.99, 1, _PARAMETER_SETS), x), model)
        pricer, forward = jaxvol.ChainPricer(chain), chain.quotes["forward"].to_numpy()
        under = f"under {_PARAMETER_SETS} models"
        yield Work("prices", f"the chain {under}", lambda: np.asarray(pricer(models)) / forward, _price_gap)
        yield Work(
            "prices", f"64 vols {under}", lambda: np.asarray(jaxvol.model_vol(models, **few)), _vol_gap
        )

    def greeks() -> np.ndarray:
        found = jaxvol.greeks(model, **few)
        return np.concatenate(
            [found.delta, found.gamma, found.theta, found.rho, *found.parameters.values()], None
        )

    yield Work("greeks", "64 options' Greeks", greeks, _vol_gap)


def contract_works(chain: jaxvol.Chain, model: jaxvol.Model, count: int = 41) -> Iterator[Work]:
    maturity = float(chain.quotes["maturity"].median())
    puts = American(strike=np.linspace(1.2, 0.8, count), maturity=maturity, is_call=False)
    barriers = Barrier(strike=1.0, maturity=maturity, upper=np.linspace(1.05, 1.36, min(count, 32)))
    asian = Asian(strike=1.0, fixings=np.linspace(0, maturity, 13)[1:])
    value = functools.partial(jaxvol.value, model, spot=1.0, rate=0.05)

    def on_the_grid(contract: Contract) -> np.ndarray:
        return np.asarray(value(contract, method="pde", resolution=1).price)

    def simulated() -> np.ndarray:
        found = value(asian, method="simulation", paths=_PATHS)
        return np.array([found.price, found.error])

    yield Work("grid", f"{count} American puts", lambda: on_the_grid(puts), _price_gap)
    yield Work("grid", f"{min(count, 32)} barriers", lambda: on_the_grid(barriers), _price_gap)
    yield Work("simulation", f"an Asian, {_PATHS:,} paths", simulated, _simulated_gap)


def quote_vegas(fit: jaxvol.Fit) -> Work:
    def value(model: jaxvol.Model) -> jax.Array:
        return jaxvol.price(model, spot=1.0, strike=1.0, maturity=float(fit.quotes["maturity"].median()))

    return Work("risk", "a vega to each quote", lambda: fit.quote_risk(value)["vega"].to_numpy(), _risk_gap)


def _scenarios(fit: jaxvol.Fit) -> Work:
    vols = fit.quotes["iv"].to_numpy() + np.linspace(-0.01, 0.01, _SCENARIOS)[:, None]

    def refitted() -> np.ndarray:
        return np.concatenate(jax.tree.leaves(jax.vmap(fit.recalibrate)(vols)), None)

    return Work("risk", f"{_SCENARIOS} scenarios refitted", refitted, _risk_gap)


def _timed(run: Callable[[], Any]) -> tuple[Any, float]:
    """The result of a first call, which compiles, and the median time of later ones."""
    result, times = run(), list[float]()
    while len(times) < _REPEATS and sum(times) < _LONG_SECONDS:
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return result, statistics.median(times)


def _fit_gap(quotes: Any, found: list[Any], expected: list[Any]) -> tuple[float, float]:
    """The share by which the worst fit's error is larger. The CPU reprices it, so a device cannot vouch for itself."""

    def error(fit: Any) -> float:
        if isinstance(fit, Exception):
            return np.inf
        vol = fit.implied_vol(strike=quotes["strike"].to_numpy(), maturity=quotes["maturity"].to_numpy())
        return np.sqrt(np.mean((np.asarray(vol) - quotes["iv"].to_numpy()) ** 2))

    with on_the_cpu():
        excess = np.max([error(fit) for fit in found]) / error(expected[0]) - 1
    return float(np.nan_to_num(excess, nan=np.inf, posinf=np.inf)), _FIT_GAP


def _largest_gap(found: np.ndarray, expected: np.ndarray) -> float:
    """Infinite if only one side refuses a result, or if there is none to compare."""
    if (np.isnan(found) != np.isnan(expected)).any() or np.isnan(expected).all():
        return np.inf
    return float(np.nanmax(abs(found - expected)))


def _price_gap(found: np.ndarray, expected: np.ndarray) -> tuple[float, float]:
    return _largest_gap(found, expected), 1e-8 if jax.enable_x64.value else error_limit(np.dtype("float32"))


def _vol_gap(found: np.ndarray, expected: np.ndarray) -> tuple[float, float]:
    """For vols and Greeks, which magnify a price's rounding."""
    return _largest_gap(found, expected), 1e-6 if jax.enable_x64.value else 1e-2


def _simulated_gap(found: np.ndarray, expected: np.ndarray) -> tuple[float, float]:
    """Each is a price and its standard error. A GPU takes paths in wider batches, so it draws other ones."""
    return _largest_gap(found[:1], expected[:1]), _STANDARD_ERRORS * 2**0.5 * float(expected[1])


def _risk_gap(found: np.ndarray, expected: np.ndarray) -> tuple[float, float]:
    return _largest_gap(found / abs(expected).max(), expected / abs(expected).max()), _RISK_GAP
