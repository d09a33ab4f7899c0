"""Fast pricing and global calibration of Heston-family models in JAX."""

import os
import sys

__version__ = "0.1.0"

if "JAX_ENABLE_X64" not in os.environ:
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:  # JAX reads this when it is imported, which `jaxvol --help` must not wait for.
        os.environ["JAX_ENABLE_X64"] = "1"
