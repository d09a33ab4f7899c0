"""`check_model` passes sound models, and names each mistake in one that is not."""

import jax.numpy as jnp
import pytest
from jax import lax

import jaxvol
from jaxvol.models.dynamics import Dynamics, Jumps
from jaxvol.models.parameters import NON_NEGATIVE, REAL, Parameter, Value
from jaxvol.pricing.model_check import check_model, require_martingale


class Merton(jaxvol.Model):
    inner = jaxvol.BlackScholes
    sigma: Value = Parameter("volatility", NON_NEGATIVE, (0.02, 2.0)).field(default=0.15)
    jump_rate: Value = Parameter("jumps per year", NON_NEGATIVE, (0.01, 10.0)).field(default=0.5)
    jump_mean: Value = Parameter("mean jump", REAL, (-1.0, 1.0)).field(default=-0.1)
    mistakes: tuple = ()

    def log_cf(self, u, maturity):
        mean = lax.stop_gradient(self.jump_mean) if "derivatives" in self.mistakes else self.jump_mean

        def jumps(u):
            return self.jump_rate * jnp.expm1(1j * u * mean - (0.2 * u) ** 2 / 2)

        compensator = 0 if "martingale" in self.mistakes else 1j * u * jumps(-1j)
        return maturity * (jumps(u) - compensator - self.sigma**2 * u * (u + 1j) / 2)

    def log_lewis(self, w, maturity):
        exponent = self.log_cf(w - 0.5j, maturity)
        return exponent.real, -exponent.imag if "log_lewis" in self.mistakes else exponent.imag

    def dynamics(self):
        return Dynamics((), self.sigma**2, Jumps(self.jump_rate, self.jump_mean, 0.2))

    @classmethod
    def from_inner(cls, model, mistakes=()):
        return cls(sigma=model.sigma, jump_rate=0.1 if "from_inner" in mistakes else 0.0)


@pytest.mark.slow
def test_a_sound_model_passes_every_check():
    assert check_model(Merton()) == [
        *("dynamics", "martingale", "log_lewis", "derivatives", "simulation", "from_inner")
    ]


@pytest.mark.slow
def test_each_mistake_is_named():
    mistakes = ("martingale", "log_lewis", "derivatives", "from_inner")
    with pytest.raises(jaxvol.InputError, match="fails 5 of 6 checks") as error:
        check_model(Merton(mistakes=mistakes))
    assert all(f"- {name}: " in str(error.value) for name in (*mistakes, "simulation"))
    assert "Those by jump_mean are" in str(error.value)


def test_a_missing_compensator_is_found_with_its_size():
    require_martingale(Merton())
    with pytest.raises(jaxvol.InputError, match=r"mean price is 0\.96228\d times the forward"):
        require_martingale(Merton(mistakes=["martingale"]))  # exp(0.5 (exp(−0.08) − 1))


def test_a_fit_refuses_a_model_without_its_compensator(root):
    with pytest.raises(jaxvol.InputError, match="the price is no martingale"):
        jaxvol.calibrate(
            jaxvol.read_chain(root / "data/sample_chain.csv"), Merton, fixed={"mistakes": ["martingale"]}
        )


def test_dynamics_out_of_range_and_a_model_without_equations_are_named():
    class Negative(jaxvol.Model):
        def dynamics(self):
            return Dynamics(jumps=Jumps(-1.0, 0.0, 0.1))

    class Empty(jaxvol.Model): ...

    with pytest.raises(jaxvol.InputError, match="fails 1 of 1 checks:\n- dynamics: A value is out of range"):
        check_model(Negative())
    with pytest.raises(jaxvol.InputError, match="nothing to check"):
        check_model(Empty())
