"""A user's model is compiled again when it changes, and only then. Prices are checked by Black's formula."""

import math
import types

import jax
import numpy as np
import pytest

import jaxvol
from jaxvol.models.parameters import V0
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.identity import describe

SCALE, TABLE, SETTINGS, CALLS = 1.0, {"scale": np.ones(1)}, types.SimpleNamespace(scale=1.0), []


def scale():
    return SCALE * TABLE["scale"][0] * SETTINGS.scale


class Flat(jaxvol.Model):
    v: float = V0.field()

    def factor(self):
        return 1.0

    def log_cf(self, u, maturity):
        CALLS.append(1)
        return -scale() * self.factor() * self.v * maturity * u * (u + 1j) / 2


def at_the_money(variance):
    return 100 * math.erf(math.sqrt(variance / 8))


@Program
def variance(_, model):
    return -8 * model.log_cf(-0.5j, 1.0).real


EDITS = {
    "a global": lambda patch: patch.setitem(globals(), "SCALE", 4.0),
    "an array": lambda patch: patch.setitem(TABLE, "scale", np.full(1, 4.0)),
    "an attribute": lambda patch: patch.setattr(SETTINGS, "scale", 4.0),
    "a method": lambda patch: patch.setattr(Flat, "factor", lambda self: 4.0),
    "a method's code": lambda patch: patch.setattr(Flat.factor, "__code__", (lambda self: 4.0).__code__),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_takes_effect_at_once(edit, monkeypatch):
    def both():
        return [variance(None, Flat(v=0.04)), jax.jit(lambda v: variance(None, Flat(v=v)))(0.04)]

    np.testing.assert_allclose(both(), 0.04)
    EDITS[edit](monkeypatch)
    np.testing.assert_allclose(both(), 0.16)


def test_it_does_so_in_a_model_that_one_of_ours_holds(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXVOL_CACHE_DIR", str(tmp_path))
    model = jaxvol.Clocked(model=Flat(v=0.02), times=[1.0], speeds=[2.0])
    describe(jax.tree.structure(model), foreign := [])
    assert foreign == [Flat]
    for value in (1.0, 4.0):
        monkeypatch.setitem(globals(), "SCALE", value)
        found = jaxvol.price(model, spot=100.0, strike=100.0, maturity=1.0)
        assert found == pytest.approx(at_the_money(0.04 * value))


def test_what_a_model_changes_as_it_runs_compiles_nothing():
    for _ in range(2):
        before = len(CALLS)
        variance(1, Flat(v=0.04)), variance(2, Flat(v=0.04))
    assert len(CALLS) == before


def test_jax_s_own_way_to_forget_code_clears_ours(monkeypatch):
    from jax._src import util

    (ours,) = [cache for cache, name in util._caches.items() if name == "jaxvol"]
    traced = []
    monkeypatch.setattr("jaxvol.runtime.compiled._SLOTS", {})  # other tests keep their code
    program = Program(lambda _, x: traced.append(1) or x)
    program(None, 1.0), program(None, 1.0), ours.cache_clear(), program(None, 1.0)
    assert len(traced) == 2


def test_arguments_of_one_shape_and_another_structure_get_their_own_code():
    program = Program(lambda _, pair: pair["a"] if "a" in pair else -pair["b"])
    assert (program(None, {"a": 1.0}), program(None, {"b": 1.0})) == (1, -1)


def test_disable_jit_shows_a_model_its_numbers():
    seen = []

    class Watched(Flat):
        def log_cf(self, u, maturity):
            seen.append(float(self.v))
            return super().log_cf(u, maturity)

    with jax.disable_jit():
        assert variance(None, Watched(v=0.04)) == pytest.approx(0.04)
    assert seen == [0.04]
