import contextlib

import jax
import numpy as np
import pandas as pd
import pytest

import jaxvol


@pytest.fixture(scope="session")
def compilations():
    """A context that lists the programs lowered inside it, whether or not a cache then has their code."""

    @contextlib.contextmanager
    def listen():
        made = []

        def note(event, _seconds, **details):
            if event.endswith("jaxpr_to_mlir_module_duration"):
                made.append(details.get("fun_name"))

        jax.monitoring.register_event_duration_secs_listener(note)
        try:
            yield made
        finally:
            jax.monitoring.unregister_event_duration_listener(note)

    return listen


@pytest.fixture(scope="session")
def heston():
    return jaxvol.Heston(v0=0.03, kappa=2.0, theta=0.05, sigma=0.7, rho=-0.65)


@pytest.fixture(scope="session")
def synthetic():
    """Makes a chain from a model's prices, with optional noise on the vols."""

    def make(model, maturities=(0.05, 0.25, 0.75, 2.0), strikes=13, noise=0.0, seed=0):
        maturity = np.repeat(maturities, strikes)
        strike = 100 * np.exp(
            np.tile(np.linspace(-2.5, 1.3, strikes), len(maturities)) * 0.2 * np.sqrt(maturity)
        )
        contracts = {
            "spot": 100.0,
            "strike": strike,
            "maturity": maturity,
            "rate": 0.03,
            "dividend_yield": 0.01,
        }
        prices = jaxvol.price(model, **contracts, is_call=strike > 100)
        vols = np.asarray(jaxvol.implied_vol(prices, **contracts, is_call=strike > 100))
        vols = vols + noise * np.random.default_rng(seed).standard_normal(len(vols))
        return jaxvol.read_chain(
            pd.DataFrame({**contracts, "type": np.where(strike > 100, "call", "put"), "iv": vols})
        )

    return make


@pytest.fixture(scope="session")
def noisy(synthetic, heston):
    return synthetic(heston, noise=0.002)


@pytest.fixture(scope="session")
def benchmark_chain(market):
    return lambda name: jaxvol.read_chain(next((market / "benchmarks").glob(f"{name}_*.csv")))
