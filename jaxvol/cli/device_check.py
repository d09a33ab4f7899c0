"""`jaxvol devices --check`: the same prices and fits on the devices in use and on the CPU, compared and timed."""

import functools
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxvol
from jaxvol.engines.status import error_limit
from jaxvol.market import sample_chain

_CONTRACTS, _PARAMETER_SETS, _CHAINS = (64, 256), 64, 16  # contracts are maturities by strikes
_PRICE_GAP = 1e-8  # over the forward, in float64
_FIT_GAP = 0.01  # as a share of the CPU's error
_REPEATS, _LONG_SECONDS = 3, 1.0  # long work is timed once


class Comparison(NamedTuple):
    """Seconds after compilation. `gap` is in prices over the forward, or the share by which a fit's error is larger."""

    model: str
    work: str
    cpu_seconds: float
    seconds: float
    gap: float
    limit: float

    @property
    def agrees(self) -> bool:
        return self.gap <= self.limit


def compare(name: str, show: Callable[[str], None]) -> Iterator[Comparison]:
    """One model's work, on the synthetic sample chain. Prices are at the parameters that the CPU fitted."""
    chain = sample_chain()

    def on_both(work: str, run: Callable[[], Any]) -> tuple[Any, Any, Callable[[float, float], Comparison]]:
        show(f"{name}: {work}")
        with jaxvol.use_device("cpu:0"):
            expected, cpu_seconds = _timed(run)
        found, seconds = _timed(run)
        return expected, found, functools.partial(Comparison, name, work, cpu_seconds, seconds)

    fit, other, row = on_both("a fit", lambda: jaxvol.calibrate(chain, name))
    yield row(_excess([other], fit), _FIT_GAP)
    if not fit.model.is_costly() and len(fit.model.parameters()) <= 5:
        _, others, row = on_both(f"{_CHAINS} fits", lambda: jaxvol.calibrate_many([chain] * _CHAINS, name))
        yield row(_excess(others, fit), _FIT_GAP)

    quoted = chain.quotes["maturity"]
    maturity = np.geomspace(quoted.min(), quoted.max(), _CONTRACTS[0])[:, None]
    strike = np.exp(0.2 * np.sqrt(maturity) * np.linspace(-2, 2, _CONTRACTS[1]))
    models = jax.tree.map(lambda x: np.multiply.outer(np.linspace(0.99, 1, _PARAMETER_SETS), x), fit.model)
    pricer, forward = jaxvol.ChainPricer(chain), chain.quotes["forward"].to_numpy()
    works = {
        f"{strike.size:,} prices": lambda: np.asarray(
            jaxvol.price(fit.model, spot=1.0, strike=strike, maturity=maturity)
        ),
        f"the chain under {_PARAMETER_SETS} models": lambda: np.asarray(pricer(models)) / forward,
    }
    for work, run in works.items():
        expected, found, row = on_both(work, run)
        yield row(
            _price_gap(found, expected),
            _PRICE_GAP if jax.enable_x64.value else error_limit(np.dtype("float32")),
        )


def _timed(run: Callable[[], Any]) -> tuple[Any, float]:
    """The result of a first call, which compiles, and the median time of later ones."""
    result, times = run(), list[float]()
    while len(times) < _REPEATS and sum(times) < _LONG_SECONDS:
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return result, statistics.median(times)


def _excess(fits: list[Any], expected: jaxvol.Fit) -> float:
    """Each fit is repriced on the CPU, so that a device cannot vouch for its own error."""
    quotes, errors = expected.quotes, []
    with jaxvol.use_device("cpu:0"):
        for fit in fits:
            if isinstance(fit, Exception):
                return np.inf
            vol = fit.implied_vol(strike=quotes["strike"].to_numpy(), maturity=quotes["maturity"].to_numpy())
            errors.append(np.sqrt(np.mean((np.asarray(vol) - quotes["iv"].to_numpy()) ** 2)))
    return float(np.nan_to_num(np.max(errors) / expected.metrics["iv_rmse"] - 1, nan=np.inf))


def _price_gap(found: np.ndarray, expected: np.ndarray) -> float:
    """Infinite if only one side refuses a price, or if there is none to compare."""
    if (np.isnan(found) != np.isnan(expected)).any() or np.isnan(expected).all():
        return np.inf
    return float(np.nanmax(abs(found - expected)))
