"""A GPU's algorithms, run on the CPU against the CPU's own. Each program that they use is also lowered for CUDA."""

import re

import jax
import numpy as np
import pytest

import jaxvol
from jaxvol.cli import device_check
from jaxvol.cli.devices import KINDS
from jaxvol.cli.warm import any_model
from jaxvol.contracts import American
from jaxvol.market import sample_chain
from jaxvol.models import BUILT_IN, model_class
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.devices import few_steps, gpu_forms, is_cpu

HESTON = {"v0": 0.04, "kappa": 1.5, "theta": 0.04, "sigma": 0.5, "rho": -0.7}
SMILES = {"spot": 1.0, "strike": np.array([0.9, 1.0, 1.1]), "maturity": np.array([[0.25], [1.0]])}


def assert_suits_cuda(traced):
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert not re.search(r"custom_call @\w*(callback|lapack)|stablehlo\.(infeed|outfeed|send|recv)\b", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert all("HIGHEST" in product for product in products), "a GPU would use TF32 in single precision"


@pytest.fixture(autouse=True)
def lowered_for_cuda(monkeypatch):
    """The names of the programs that the test compiles in a GPU's forms."""
    names, lower = [], Program._lower

    def lower_twice(program, label, static, arguments, **options):
        if not gpu_forms.value:
            return lower(program, label, static, arguments, **options)
        traced = jax.jit(lambda *given: program._trace(static, *given), **options).trace(*arguments)
        assert_suits_cuda(traced)
        names.append(label)
        return traced.lower()

    monkeypatch.setattr(Program, "_lower", lower_twice)
    return names


def in_both_forms(work):
    with gpu_forms(True):
        found = work()
    return found, work()


def test_the_setting_reaches_code_that_jax_has_already_traced():
    program = Program(lambda _, x: x + is_cpu())
    assert in_both_forms(lambda: (program(None, 1.0), jax.jit(lambda x: program(None, x))(1.0))) == (
        (1, 1),
        (2, 2),
    )


@pytest.fixture(scope="module")
def chain():
    return sample_chain()


@pytest.fixture(scope="module")
def heston_fit(chain):
    return jaxvol.calibrate(chain)


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.slow] * (kind != "greeks")) for kind in KINDS]
)
def test_each_kind_of_work_in_the_device_check(chain, heston_fit, kind):
    works = [work for work in device_check.works("heston", chain, heston_fit, count=2) if work.kind == kind]
    assert works
    for work in works:
        gap, limit = work.judge(*in_both_forms(work.run))
        assert abs(gap) <= limit, work.label


@pytest.mark.slow
def test_local_vol_and_leverage(chain, full_speed_once):
    """A fit with leverage begins with the local vol's, and ends by pricing on both grids."""
    found, expected = in_both_forms(lambda: jaxvol.calibrate(chain, "heston+local-vol"))
    np.testing.assert_allclose(found.model.surface.vols, expected.model.surface.vols, rtol=1e-3)
    np.testing.assert_allclose(
        found.quotes["model_iv"], expected.quotes["model_iv"], atol=1e-5, equal_nan=False
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["shared", "update", "clock"])
def test_the_other_kinds_of_fit(chain, heston_fit, kind):
    work = {
        "shared": lambda: jaxvol.calibrate_many([chain, chain], shared=True)[1],
        "update": lambda: heston_fit.update(chain),
        "clock": lambda: jaxvol.calibrate(chain, "black-scholes+clock"),
    }[kind]
    found, expected = in_both_forms(work)
    assert found.metrics["iv_rmse"] == pytest.approx(expected.metrics["iv_rmse"], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        jaxvol.GarchDiffusion(**HESTON),
        jaxvol.RoughHeston(**HESTON, hurst=0.1),
    ],
    ids=lambda model: model.name,
)
def test_transforms_that_are_solved_numerically(model):
    found, expected = in_both_forms(lambda: jaxvol.price(model, **SMILES))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10, equal_nan=False)


@pytest.mark.slow
def test_a_simulated_american_put(lowered_for_cuda):
    put = American(strike=1.0, maturity=1.0, is_call=False, exercise=np.linspace(0.25, 1, 4))
    found, expected = in_both_forms(
        lambda: jaxvol.value(jaxvol.Heston(**HESTON), put, spot=1.0, rate=0.05, paths=8192)
    )
    assert abs(found.price - expected.price) < 4 * np.hypot(found.error, expected.error)
    assert lowered_for_cuda


class Lowered(BaseException):
    """Ends a fit at its first program."""


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILT_IN)
def test_every_model_s_search_and_exact_derivatives_lower_for_cuda(chain, name, monkeypatch):
    def lower(program, signature, arguments):
        assert_suits_cuda(jax.jit(lambda *given: program._trace(signature.static, *given)).trace(*arguments))
        raise Lowered

    with gpu_forms(True):
        with few_steps(True):  # as in a fit's last stage
            greeks = jax.jit(lambda model: jaxvol.greeks(model, **SMILES))
            assert_suits_cuda(greeks.trace(any_model(model_class(name))))
        monkeypatch.setattr(Program, "_executable", lower)
        with pytest.raises(Lowered):
            jaxvol.calibrate(chain, name)
