"""What can be tested of CUDA without a card: transfers, sharding and single precision."""

import functools
import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxvol
from jaxvol.engines.fourier import lewis
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.devices import few_steps


@pytest.mark.parametrize(
    "model",
    [
        jaxvol.Bates(
            v0=0.04, kappa=2, theta=0.04, sigma=0.9, rho=-0.9, jump_rate=20, jump_mean=-0.05, jump_vol=0.002
        ),
        jaxvol.RegimeHeChen(
            v0=0.04,
            kappa=2,
            v_bar=[0.02, 0.08],
            sigma=0.4,
            rho=-0.5,
            theta0=0,
            theta_drift=0.01,
            theta_vol=0.01,
            switch_rates=[1, 3],
        ),
    ],
    ids=lambda model: model.name,
)
@pytest.mark.slow
def test_a_gpu_s_few_wide_steps_give_the_same_prices(model):
    maturity, strike = (
        np.array([[0.003], [0.2], [3.0]]),
        np.exp(np.outer([0.02, 0.2, 0.6], np.linspace(-2, 1, 7))),
    )
    expected = jaxvol.price(model, spot=1.0, strike=strike, maturity=maturity, is_call=strike > 1)
    with few_steps(True):
        found, error, _ = jax.jit(lewis.invert)(model, maturity, strike, strike > 1)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)
    assert error.max() < 1e-6


def test_the_programs_take_no_data_from_the_host_as_they_run(noisy, monkeypatch):
    recorded, call = {}, Program.__call__

    def record(program, static, *arguments):
        recorded[program] = static, arguments
        return call(program, static, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Program, "__call__", record)
        jaxvol.calibrate(noisy)
    assert recorded
    for program, (static, arguments) in recorded.items():
        on_device = jax.device_put(arguments)
        with jax.transfer_guard("disallow"):
            result = jax.block_until_ready(program(static, *on_device))
        assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result))


def test_a_missing_gpu_is_an_error_and_a_choice_can_be_undone():
    if jax.default_backend() == "cpu":
        with pytest.raises(jaxvol.InputError, match=r"no GPU.*cuda"):
            jaxvol.use_device("gpu")
    with pytest.raises(jaxvol.InputError, match="Unknown device"):
        jaxvol.use_device("abacus")
    with pytest.raises(jaxvol.InputError, match="no device 'cpu:99'"):
        jaxvol.use_device("cpu:99")
    with jaxvol.use_device("cpu"):
        assert jax.config.jax_default_device.platform == "cpu"
    assert jax.config.jax_default_device is None


SCRIPT = """
import json, sys
import jax, numpy as np, jaxvol
from jaxvol.runtime import compiled

chain = jaxvol.read_chain(sys.argv[1])
fit = jaxvol.calibrate(chain, particles=30)
used = [slot.executable.runtime_executable() for slot in compiled._SLOTS.values() if slot.executable]
widest = max(len(each.local_devices()) for each in used)
model = jaxvol.Heston(v0=0.03, kappa=2.0, theta=0.05, sigma=0.7, rho=-0.65)
population = jaxvol.ChainPricer(chain)(model.replace(v0=np.linspace(0.02, 0.04, 8)))
maturity = np.geomspace(0.01, 9, 9)[:, None]
batch = jaxvol.price_with_error(model, spot=100, strike=np.linspace(50, 200, 16), maturity=maturity)
with jaxvol.use_device(f"cpu:{jax.device_count() - 1}"):
    one = jaxvol.price(model, spot=100, strike=50, maturity=9)
assert one.device is jax.devices()[-1] and one.dtype == batch.price.dtype and abs(one - batch.price[-1, 0]) < 1e-4
print(json.dumps({
    "devices": [len(population.sharding.device_set), widest],
    "dtype": str(batch.price.dtype), "history": fit.history, "iv_rmse": fit.metrics["iv_rmse"],
    "population": population.tolist(), "batch": batch.price.tolist(), "error": batch.error.tolist(),
}))
"""


@pytest.fixture(scope="module")
def in_new_process(root):
    @functools.cache
    def run(**environment):
        command = [sys.executable, "-c", SCRIPT, str(root / "data" / "sample_chain.csv")]
        return json.loads(
            subprocess.run(command, env=os.environ | environment, check=True, stdout=subprocess.PIPE).stdout
        )

    return run


@pytest.mark.slow
def test_four_devices_give_the_same_results(in_new_process):
    one, four = (
        in_new_process(),
        in_new_process(
            XLA_FLAGS="--xla_force_host_platform_device_count=4 --xla_backend_optimization_level=0"
        ),
    )
    assert four["devices"] == [4, 4]
    for name in ("history", "iv_rmse", "population", "batch"):
        np.testing.assert_allclose(four[name], one[name], rtol=1e-8, atol=1e-11, err_msg=name)


@pytest.mark.slow
def test_without_float64_the_error_estimate_is_honest(in_new_process):
    double, single = in_new_process(), in_new_process(JAX_ENABLE_X64="0")
    assert single["dtype"] == "float32"
    error = abs(np.array(single["batch"]) - double["batch"])
    assert (error <= single["error"]).all()
    assert error.max() < 1e-6 * 100
    assert single["iv_rmse"] == pytest.approx(double["iv_rmse"], rel=1e-2)
