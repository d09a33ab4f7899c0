"""Fast pricing and global calibration of Heston-family models in JAX.

The names in `__all__` are the public interface; the subpackages are internal. Each name is
imported when first used, so that a program pays only for what it needs.
"""

import gc
import importlib
import os
import sys
import threading
from typing import TYPE_CHECKING, Any

# This notes the source files as they are now, and watches for a fork.
from jaxvol.runtime import process as _process  # noqa: F401

__version__ = "0.4.0"

if "JAX_ENABLE_X64" not in os.environ:
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:  # JAX reads this when it is imported, which `jaxvol --help` must not wait for.
        os.environ["JAX_ENABLE_X64"] = "1"

if TYPE_CHECKING:
    from jaxvol.book.positions import read_book as read_book
    from jaxvol.calibrator import calibrate as calibrate
    from jaxvol.calibrator import calibrate_many as calibrate_many
    from jaxvol.chain_pricer import ChainPricer as ChainPricer
    from jaxvol.contracts.value import value as value
    from jaxvol.engines.european.implied import implied_vol as implied_vol
    from jaxvol.engines.european.prices import price as price
    from jaxvol.engines.european.prices import price_with_error as price_with_error
    from jaxvol.engines.european.sensitivities import greeks as greeks
    from jaxvol.engines.european.surface import model_vol as model_vol
    from jaxvol.engines.european.surface import model_vol_with_error as model_vol_with_error
    from jaxvol.engines.montecarlo.monte_carlo import simulate_price as simulate_price
    from jaxvol.engines.montecarlo.monte_carlo import simulate_swaps as simulate_swaps
    from jaxvol.engines.montecarlo.samples import simulate_paths as simulate_paths
    from jaxvol.errors import InputError as InputError
    from jaxvol.fit.fit import Fit as Fit
    from jaxvol.fit.market import Market as Market
    from jaxvol.inputs.curve import Curve as Curve
    from jaxvol.market import Chain as Chain
    from jaxvol.market import read_chain as read_chain
    from jaxvol.market import read_days as read_days
    from jaxvol.models import model_from_dict as model_from_dict
    from jaxvol.models.base import Model as Model
    from jaxvol.models.bates import Bates as Bates
    from jaxvol.models.black_scholes import BlackScholes as BlackScholes
    from jaxvol.models.double_heston import DoubleHeston as DoubleHeston
    from jaxvol.models.fractional_double_heston import FractionalDoubleHeston as FractionalDoubleHeston
    from jaxvol.models.garch_diffusion import GarchDiffusion as GarchDiffusion
    from jaxvol.models.he_chen import HeChen as HeChen
    from jaxvol.models.heston import Heston as Heston
    from jaxvol.models.mrsndh import MRSNDH as MRSNDH
    from jaxvol.models.ndh import NDH as NDH
    from jaxvol.models.non_affine import NonAffine as NonAffine
    from jaxvol.models.parts.clock import Clocked as Clocked
    from jaxvol.models.parts.events import WithEvents as WithEvents
    from jaxvol.models.piecewise_heston import PiecewiseHeston as PiecewiseHeston
    from jaxvol.models.regime_he_chen import RegimeHeChen as RegimeHeChen
    from jaxvol.models.regime_heston import RegimeHeston as RegimeHeston
    from jaxvol.models.rough_heston import RoughHeston as RoughHeston
    from jaxvol.pricing.exotics import american_price as american_price
    from jaxvol.pricing.exotics import asian_price as asian_price
    from jaxvol.pricing.exotics import barrier_price as barrier_price
    from jaxvol.pricing.exotics import forward_start_price as forward_start_price
    from jaxvol.pricing.model_check import check_model as check_model
    from jaxvol.pricing.swaps import variance_swap as variance_swap
    from jaxvol.pricing.swaps import volatility_swap as volatility_swap
    from jaxvol.report.page import compare_fits as compare_fits
    from jaxvol.report.page import write_report as write_report
    from jaxvol.runtime.devices import use_device as use_device
    from jaxvol.study import run_study as run_study

_HOMES = {
    "InputError": "errors",
    "Model": "models.base",
    "model_from_dict": "models",
    "BlackScholes": "models.black_scholes",
    "Heston": "models.heston",
    "Bates": "models.bates",
    "DoubleHeston": "models.double_heston",
    "HeChen": "models.he_chen",
    "RegimeHeChen": "models.regime_he_chen",
    "NDH": "models.ndh",
    "MRSNDH": "models.mrsndh",
    "RegimeHeston": "models.regime_heston",
    "FractionalDoubleHeston": "models.fractional_double_heston",
    "GarchDiffusion": "models.garch_diffusion",
    "NonAffine": "models.non_affine",
    "PiecewiseHeston": "models.piecewise_heston",
    "RoughHeston": "models.rough_heston",
    "Clocked": "models.parts.clock",
    "WithEvents": "models.parts.events",
    "price": "engines.european.prices",
    "price_with_error": "engines.european.prices",
    "greeks": "engines.european.sensitivities",
    "implied_vol": "engines.european.implied",
    "variance_swap": "pricing.swaps",
    "volatility_swap": "pricing.swaps",
    "simulate_price": "engines.montecarlo.monte_carlo",
    "simulate_swaps": "engines.montecarlo.monte_carlo",
    "Chain": "market",
    "read_chain": "market",
    "read_days": "market",
    "ChainPricer": "chain_pricer",
    "calibrate": "calibrator",
    "calibrate_many": "calibrator",
    "Fit": "fit.fit",
    "Curve": "inputs.curve",
    "model_vol": "engines.european.surface",
    "model_vol_with_error": "engines.european.surface",
    "forward_start_price": "pricing.exotics",
    "simulate_paths": "engines.montecarlo.samples",
    "asian_price": "pricing.exotics",
    "barrier_price": "pricing.exotics",
    "american_price": "pricing.exotics",
    "compare_fits": "report.page",
    "write_report": "report.page",
    "value": "contracts.value",
    "check_model": "pricing.model_check",
    "run_study": "study",
    "read_book": "book.positions",
    "Market": "fit.market",
    "use_device": "runtime.devices",
}
__all__ = list(_HOMES)
_IMPORTING = threading.RLock()  # two threads that import JAX at once can deadlock, or see half a module


def __getattr__(name: str) -> Any:
    if name == "contracts":  # so that `jaxvol.contracts.Barrier` needs no import of its own
        with _IMPORTING:
            return _imported(name)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with _IMPORTING:
        found = globals()[name] = getattr(_imported(_HOMES[name]), name)
    return found


def _imported(module: str) -> object:
    # Importing JAX and pandas makes many objects and no garbage, so collecting meanwhile only costs time.
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        return importlib.import_module(f"{__name__}.{module}")
    finally:
        if was_collecting:
            if not gc.get_freeze_count():  # moves them to the oldest generation, without a pass over them
                gc.freeze()
                gc.unfreeze()
            gc.enable()


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
