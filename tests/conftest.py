import gc
import os
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest

# Tests and the processes they start share compiled code with each other, and not with the user's cache.
os.environ["JAXVOL_CACHE_DIR"] = ""
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(tempfile.gettempdir()) / "jaxvol-test-cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
# Most tests compile much and compute little. Those that ask for `full_speed` get the code that users get.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
if version("jaxlib").startswith("0.10."):  # later ones refuse the flag
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # lowers sooner
os.environ.pop("COLUMNS", None)  # which would wrap the tables that tests read

import jaxvol  # noqa: F401  (turns on float64 before any test imports JAX)

gc.set_threshold(200_000, 20, 100)  # by default, a fifth of the time of tracing goes on collections

ROOT = Path(__file__).resolve().parents[1]


def pytest_sessionfinish():
    gc.freeze()  # pytest collects garbage several times as it ends, which is slow on so large a heap


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def market():
    """The folder of real quotes, which are not ours to commit."""
    folder = Path(os.environ.get("JAXVOL_MARKET", ROOT.parent / "shared" / "market"))
    if not folder.is_dir():
        pytest.skip(f"real quotes are not part of the repository, and {folder} is absent; set JAXVOL_MARKET")
    return folder


@pytest.fixture(scope="session")
def compiled_count():
    """Counts the signatures for which a `Program` holds code."""
    from jaxvol.runtime import compiled

    return lambda program: sum(owner is program for owner, _ in compiled._SLOTS.copy())


def optimising():
    import jax

    before = jax.config.read("jax_disable_most_optimizations")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "0")
        jax.config.update("jax_disable_most_optimizations", False)
        yield
        jax.config.update("jax_disable_most_optimizations", before)


full_speed = pytest.fixture(optimising, scope="module", name="full_speed")
full_speed_once = pytest.fixture(optimising, name="full_speed_once")
