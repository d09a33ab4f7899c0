"""Fast pricing and global calibration of Heston-family models in JAX.

The names in `__all__` are the public interface; the subpackages are internal. Each name is
imported when first used, so that a program pays only for what it needs.
"""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if "JAX_ENABLE_X64" not in os.environ:
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:  # JAX reads this when it is imported, which `jaxvol --help` must not wait for.
        os.environ["JAX_ENABLE_X64"] = "1"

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
    "price": "pricing.fourier",
    "price_with_error": "pricing.fourier",
    "greeks": "pricing.sensitivities",
    "implied_vol": "pricing.implied",
    "variance_swap": "pricing.swaps",
    "volatility_swap": "pricing.swaps",
    "simulate_price": "pricing.monte_carlo",
    "simulate_swaps": "pricing.monte_carlo",
    "Chain": "market",
    "read_chain": "market",
    "ChainPricer": "calibration.chain_pricer",
    "calibrate": "calibration.calibrator",
    "Fit": "calibration.fit",
    "use_device": "devices",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
