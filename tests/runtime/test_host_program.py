"""Every public function inside a user's transformations and settings, and beside their threads and processes."""

import contextlib
import inspect
import subprocess
import sys

import cloudpickle
import jax
import numpy as np
import pytest

import jaxvol
from jaxvol.contracts import Digital
from jaxvol.models.base import MODELS
from jaxvol.models.parameters import V0
from jaxvol.runtime import compiled
from jaxvol.runtime.compiled import Program

HESTON = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.06, sigma=0.6, rho=-0.7)
FLAT = jaxvol.BlackScholes(sigma=0.2)  # whose grid has one dimension, and so is quick
OPTION, DRAWS = {"spot": 100.0, "strike": [90.0, 100.0], "maturity": 1.0}, {"paths": 1000}
PRICERS = {
    **dict.fromkeys(("price", "price_with_error", "greeks", "model_vol", "model_vol_with_error"), OPTION),
    "implied_vol": OPTION,
    "variance_swap": {"maturity": 1.0},
    "volatility_swap": {"maturity": 1.0},
    "forward_start_price": {"spot": 100.0, "moneyness": [0.9, 1.0], "start": 0.5, "maturity": 1.0},
    "simulate_price": OPTION | DRAWS,
    "simulate_swaps": {"maturity": 1.0, "observations": 12, **DRAWS},
    "simulate_paths": {"spot": 100.0, "times": [0.5, 1.0], **DRAWS},
    "asian_price": {"spot": 100.0, "strike": [90.0, 100.0], "fixings": [0.5, 1.0], **DRAWS},
    "barrier_price": OPTION | {"barrier": 120.0},
    "american_price": OPTION,
    "value": {"contract": Digital(strike=[90.0, 100.0], maturity=1.0), "spot": 100.0},
}
ON_THE_HOST = {"read_chain", "read_days", "calibrate", "calibrate_many", "compare_fits", "write_report"}
ON_THE_HOST |= {"read_book", "check_model", "run_study"}


def first_result(name, rate):
    first = 15.0 if name == "implied_vol" else FLAT if name in ("barrier_price", "american_price") else HESTON
    return jax.tree.leaves(getattr(jaxvol, name)(first, **PRICERS[name], rate=rate))[0]


@contextlib.contextmanager
def strict():
    with (
        np.errstate(all="raise"),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
        jax.disable_jit(),
    ):
        yield


def test_no_public_function_is_left_out():
    functions = {name for name in jaxvol.__all__ if inspect.isfunction(getattr(jaxvol, name))}
    assert functions == {*PRICERS, *ON_THE_HOST, "model_from_dict", "use_device"}


@pytest.mark.parametrize("name", PRICERS)
def test_a_pricer_is_unmoved_by_strict_settings_and_by_an_enclosing_jit(name):
    with strict():
        found = np.asarray(first_result(name, 0.03))
    assert np.isfinite(found).all()
    np.testing.assert_array_equal(found, first_result(name, 0.03))
    assert jax.eval_shape(lambda notional: notional * first_result(name, 0.03), 2.0).shape == found.shape


@pytest.mark.parametrize("name", PRICERS)
def test_a_pricer_traces_inside_shard_map_under_strict_broadcasting(name):
    """Tracing is where these fail, and costs a fraction of compiling."""
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("x",))

    @jax.shard_map(mesh=mesh, in_specs=jax.P("x"), out_specs=jax.P("x"))
    def mapped(rates):
        return first_result(name, rates[0])[None]

    # The Greeks are derivatives already.
    traced = mapped if name == "greeks" else jax.grad(lambda rates: mapped(rates).sum())
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(traced, np.ones(1)).shape[0] == 1


def test_a_chain_and_a_fit_are_unmoved_by_strict_settings(root, tmp_path):
    def results():
        chain = jaxvol.read_chain(root / "data/sample_chain.csv")
        fit = jaxvol.calibrate(chain, "heston")
        terms = {"strike": [100.0, 5000.0], "maturity": [[0.02], [0.5]]}
        return [
            *(getattr(fit, name)(**terms) for name in ("price", "implied_vol", "density")),
            fit.greeks(**terms).delta,
            fit.value(jaxvol.read_book(root / "data/book.csv"))["value"],
            fit.update(chain).model.v0,
            jaxvol.calibrate_many([chain], "heston")[0].model.v0,
            jaxvol.ChainPricer(chain)(fit.model),
            jaxvol.compare_fits([fit])["iv_rmse"],
            fit.model.cf(np.array([1.0, 900.0]), np.array([[0.5], [1.0]])),
            chain.curve.forward([[0.5], [1.0]]),
        ]

    with strict():
        found = results()
    for one, expected in zip(found, results(), strict=True):
        np.testing.assert_allclose(one, expected, rtol=1e-12)


@pytest.mark.slow
def test_a_model_s_check_and_a_study_are_unmoved_by_strict_settings(root):
    study = {"data": root / "data/sample_chain.csv", "models": ["black-scholes"], "protocol": "holdout"}
    with strict():
        jaxvol.check_model(FLAT)
        found = jaxvol.run_study(study).parameters["value"]
    np.testing.assert_allclose(found, jaxvol.run_study(study).parameters["value"], rtol=1e-12)


def test_a_setting_that_jax_drops_stops_nothing(monkeypatch):
    monkeypatch.setattr(compiled, "_SETTINGS", (*compiled._SETTINGS, "jax_setting_of_the_past"))
    assert float(Program(lambda _, x: 2 * x)(None, 1.0)) == 2


def test_each_setting_of_the_random_generator_has_its_own_code():
    draw = Program(lambda _, seed: jax.random.uniform(jax.random.key(seed)))
    for is_partitionable in (False, True):
        with jax.threefry_partitionable(is_partitionable):
            assert draw(None, 0) == jax.random.uniform(jax.random.key(0))


def run(script, **options):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=300, **options)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


def test_first_use_from_many_threads_then_several_devices_then_a_fork():
    """One process serves all three, since starting it is most of their cost."""
    script = """if True:
        import multiprocessing, os
        from concurrent.futures import ThreadPoolExecutor
        os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=2"
        import jaxvol
        list(ThreadPoolExecutor(len(jaxvol.__all__)).map(jaxvol.__getattr__, jaxvol.__all__))

        import jax, numpy as np
        from jaxvol.runtime.compiled import Program

        @Program
        def power(_, base, factors):
            return jax.lax.fori_loop(0, 3, lambda _, product: product * base * factors, np.ones(factors.shape))

        factors = np.array([1.0, 2.0])
        for device in jax.devices():
            assert power(None, 2.0, jax.device_put(factors, device)).tolist() == [8, 64]
        with jax.default_device(jax.devices()[1]):
            with jaxvol.use_device("cpu:0"):
                assert power(None, 2.0, factors).device is jax.devices()[0]
            assert power(None, 2.0, factors).device is jax.devices()[1]
        assert jax.config.jax_default_device is None
        mesh = jax.sharding.Mesh(np.array(jax.devices()), ("x",))
        specs = {"in_specs": (jax.P(), jax.P("x")), "out_specs": jax.P("x")}
        mapped = jax.shard_map(lambda *both: power(None, *both), mesh=mesh, **specs)
        by_base, by_factors = jax.jit(jax.grad(lambda *both: mapped(*both).sum(), (0, 1)))(2.0, factors)
        assert (by_base, by_factors.tolist()) == (108, [24, 96])

        model, terms = jaxvol.BlackScholes(sigma=0.2), {"spot": 1.0, "strike": 1.0, "maturity": 1.0}
        def attempt(name):
            chain = jaxvol.market.sample_chain()
            calls = {"fit": lambda: jaxvol.calibrate(chain), "many": lambda: jaxvol.calibrate_many([chain]),
                     "chain": lambda: jaxvol.ChainPricer(chain)(model),
                     "swap": lambda: jaxvol.variance_swap(model, maturity=1.0)}
            try:
                calls.get(name, lambda: getattr(jaxvol, name)(model, **terms))()
            except RuntimeError as error:
                return 'get_context("spawn")' in str(error)
        if hasattr(os, "fork"):
            with multiprocessing.get_context("fork").Pool(1) as pool:
                for name in ("fit", "many", "chain", "swap", "price", "greeks", "simulate_price", "american_price"):
                    assert pool.apply_async(attempt, [name]).get(60), name
        print("done")
    """
    assert run(script).strip() == b"done"


def test_a_model_of_a_script_s_can_be_sent_to_a_worker():
    class Steps(jaxvol.Model):
        name = "sent-steps"
        knots: tuple = (0.5,)
        level: float = V0.field(lambda model: len(model.knots) + 1)

        def log_cf(self, u, maturity):
            return -self.level.sum() * maturity * u * (u + 1j) / 2

    model = Steps(knots=[0.25], level=[0.01, 0.03])

    del MODELS["sent-steps"]  # so that other tests do not list it

    def work():
        prices = [
            jaxvol.price(one, spot=100.0, strike=100.0, maturity=1.0)
            for one in (model, jaxvol.model_from_dict({"model": "sent-steps", "level": [0.02, 0.02]}))
        ]
        return np.ptp(prices), prices[0]

    printed = run(
        "import pickle, sys; print(*pickle.load(sys.stdin.buffer)())", input=cloudpickle.dumps(work)
    )
    assert list(map(float, printed.split())) == pytest.approx([0, 7.9655674554], abs=1e-9)
