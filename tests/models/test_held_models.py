"""A model that holds other models as fields."""

from __future__ import annotations

import pickle

import jax
import numpy as np
import pytest

import jaxvol
from jaxvol import InputError
from jaxvol.models.base import MODELS
from jaxvol.models.parameters import V0
from jaxvol.models.parts import Clocked

HESTON = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.05, sigma=0.5, rho=-0.7)
OTHER = jaxvol.Heston(v0=0.01, kappa=8.0, theta=0.02, sigma=1.0, rho=-0.3)
TERMS = {"spot": 100.0, "strike": np.array([90.0, 110.0]), "maturity": 0.5}


class Sum(jaxvol.Model):
    name = "sum"
    first: jaxvol.Heston
    model: object  # a model by its value alone, under the name that `to_dict` also uses
    variance: float = V0.field()

    def log_cf(self, u, maturity):
        own = -self.variance * maturity * u * (u + 1j) / 2
        return self.first.log_cf(u, maturity) + self.model.log_cf(u, maturity) + own


del MODELS["sum"]  # other modules list the models
SUM = Sum(first=HESTON, model=OTHER, variance=0.0)


def test_held_parameters_are_named_by_their_field_in_the_order_of_the_leaves():
    names = [f"{field}.{name}" for field in ("first", "model") for name in HESTON.parameters()]
    assert list(SUM.parameters()) == [*names, "variance"] == list(Sum.parameters(model=OTHER))
    assert [getattr(SUM, name) for name in SUM.parameters()] == jax.tree.leaves(SUM)
    assert list(Sum.parameters()) == [*names[:5], "variance"]
    assert Sum.model_fields() == {"first": jaxvol.Heston}
    assert SUM.submodels() == {"first": HESTON, "model": OTHER}
    assert SUM.static_values() == {}


def test_held_parameters_are_replaced_and_checked():
    changed = SUM.replace(**{"model.kappa": 3.0}, variance=0.1)
    assert (changed.model, changed.first, changed.variance) == (OTHER.replace(kappa=3.0), HESTON, 0.1)
    assert not jax.jit(lambda rho: SUM.replace(**{"first.rho": rho}).is_valid())(2.0)
    with pytest.raises(InputError, match="rho must be between"):
        SUM.replace(**{"first.rho": 2.0})
    with pytest.raises(InputError, match="first must be a model"):
        SUM.replace(first="heston")
    with pytest.raises(AttributeError, match="kapa"):
        getattr(SUM, "first.kapa")


def test_it_is_stored_whole(monkeypatch):
    monkeypatch.setitem(MODELS, "sum", Sum)
    nested = SUM.replace(model=SUM.replace(model=Clocked(model=OTHER, times=[1], speeds=[2])))
    assert SUM.to_dict()["first.model"] == "heston"
    assert jaxvol.model_from_dict(nested.to_dict()) == nested == pickle.loads(pickle.dumps(nested)) != SUM


@pytest.mark.slow
def test_two_held_hestons_have_the_greeks_of_double_heston():
    double = jaxvol.DoubleHeston(**{name: [vars(HESTON)[name], vars(OTHER)[name]] for name in vars(HESTON)})
    ours, theirs = jaxvol.greeks(SUM, **TERMS), jaxvol.greeks(double, **TERMS)
    np.testing.assert_allclose(ours.price, theirs.price, rtol=1e-9)
    for name, both in theirs.parameters.items():
        np.testing.assert_allclose(ours.parameters[f"first.{name}"], both[:, 0], rtol=1e-7)
        np.testing.assert_allclose(ours.parameters[f"model.{name}"], both[:, 1], rtol=1e-7)


def test_what_a_pricer_must_know_of_a_held_transform_is_passed_on():
    garch = jaxvol.GarchDiffusion(**vars(HESTON))
    lattice = jaxvol.Bates(**vars(HESTON), jump_rate=20.0, jump_mean=-0.1, jump_vol=0.001)
    assert (SUM.is_costly(), SUM.can_rebound) == (False, False)
    assert SUM.replace(model=garch).is_costly()
    assert SUM.replace(model=garch.replace(formula="published")).can_rebound
    assert SUM.replace(model=lattice).revival(1.0, 1.0) == lattice.revival(1.0, 1.0)
