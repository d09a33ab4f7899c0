"""Models that users write: static fields, names, hooks, and packages that offer them."""

import dataclasses
import datetime
import json
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxvol
from jaxvol.cli import invoke
from jaxvol.models import describe_model, model_class, model_names
from jaxvol.models.base import MODELS
from jaxvol.models.parameters import V0, Value
from jaxvol.numerics.black import black_price
from jaxvol.studies.definition import load_study

HESTON = {"v0": 0.04, "kappa": 1.5, "theta": 0.06, "sigma": 0.6, "rho": -0.7}
TERMS = {"spot": 100.0, "strike": 100.0, "maturity": 1.0}


class Steps(jaxvol.Model):
    """Variance that steps at the knots."""

    name = "steps"
    knots: tuple = (0.5,)
    level: Value = V0.field(lambda model: len(model.knots) + 1)

    def log_cf(self, u, maturity):
        edges = np.array([0, *self.knots, np.inf])
        spent = jnp.clip(maturity[..., None] - edges[:-1], 0, np.diff(edges))
        return -(spent @ self.level) * u * (u + 1j) / 2


del MODELS["steps"]  # other modules list the models
STEPS = Steps(knots=[0.25], level=[0.01, 0.09])


@pytest.fixture(autouse=True)
def registry():
    MODELS["steps"] = Steps
    yield
    for name in [name for name, kind in MODELS.items() if not kind.__module__.startswith("jaxvol.")]:
        del MODELS[name]


def black(variance):
    return float(black_price(100.0, 100.0, variance, 1.0, True))


def test_a_static_field_reaches_compiled_code():
    assert jaxvol.price(STEPS, **TERMS) == pytest.approx(black(0.07), abs=1e-9)
    assert jaxvol.price(STEPS.replace(knots=[0.75]), **TERMS) == pytest.approx(black(0.03), abs=1e-9)


def test_a_static_field_survives_jit_vmap_and_grad():
    def variance(model):
        return -8 * model.log_lewis(jnp.zeros(()), jnp.ones(()))[0]

    population = Steps(knots=[0.25, 0.5], level=[[0.04, 0.08, 0.1], [0.0, 0.0, 0.1]])
    assert population.population_shape() == (2,)
    np.testing.assert_allclose(jax.jit(jax.vmap(variance))(population), [0.08, 0.05])
    gradient = jax.jit(jax.grad(variance))(STEPS)
    np.testing.assert_allclose(gradient.level, [0.25, 0.75])
    assert gradient.knots == (0.25,)
    with pytest.raises(jaxvol.InputError, match="knots is not a parameter, so it cannot be traced"):
        jax.jit(lambda knot: STEPS.replace(knots=[knot]))(0.5)


@pytest.mark.parametrize("container", [tuple, np.array, jnp.array, pd.Series, pd.Index])
def test_a_static_field_round_trips_and_counts_for_equality(container):
    model = STEPS.replace(knots=container([0.25]))
    assert json.dumps(model.to_dict()) == '{"model": "steps", "level": [0.01, 0.09], "knots": [0.25]}'
    assert {model, jaxvol.model_from_dict(model.to_dict()), pickle.loads(pickle.dumps(model))} == {STEPS}
    assert model != model.replace(knots=[0.3])


def test_sizes_follow_the_static_fields():
    assert Steps.parameters()["level"].shape == (2,)
    assert Steps.parameters(knots=(1, 2, 3))["level"].shape == (4,)
    with pytest.raises(jaxvol.InputError, match=r"level needs one value per .* has shape \(2,\)"):
        STEPS.replace(knots=[0.25, 0.5])
    with pytest.raises(jaxvol.InputError, match=r"values of level does not follow from knots=0\.5"):
        STEPS.replace(knots=0.5)


@pytest.mark.parametrize("knots", [{"a": 1}, [np.nan], {0.5}])
def test_a_static_value_that_cannot_key_compiled_code_is_refused(knots):
    with pytest.raises(jaxvol.InputError, match="knots must be a number, text or a sequence"):
        STEPS.replace(knots=knots)


def test_a_static_field_needs_no_default(capsys):
    class Factors(jaxvol.Model):
        """Several variances."""

        name = "factors"
        count: int
        labels: tuple = dataclasses.field(default_factory=lambda: ["a"])
        level: Value = V0.field(lambda model: model.count)

    model = jaxvol.model_from_dict({"model": "factors", "count": 3, "level": [0.1, 0.2, 0.3]})
    assert (model.parameters()["level"].shape, model.labels) == ((3,), ("a",))
    with pytest.raises(jaxvol.InputError, match=r"lacks count\."):
        jaxvol.model_from_dict({"model": "factors", "level": [0.1]})
    assert describe_model("factors")["static"] == {"count": None, "labels": ["a"]}
    assert [invoke(["models"]), invoke(["models", "factors"])] == [0, 0]
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("Several variances.", "varies", "count is a setting"))


@pytest.mark.parametrize(
    "time",
    [
        np.timedelta64(30, "D"),
        np.timedelta64(30, "ns"),
        np.datetime64("2026-01-02", "ns"),
        pd.Timedelta(days=30),
        pd.Timestamp("2026-01-02"),
        pd.to_timedelta([30], unit="D"),
        pd.Series(pd.to_datetime(["2026-01-02"], utc=True)),
        datetime.date(2026, 1, 2),
    ],
    ids=lambda time: type(time).__name__,
)
def test_dates_and_durations_are_refused_with_the_remedy(time):
    for changes in ({"level": time}, {"level": [0.1, time]}, {"knots": time}, {"knots": [time]}):
        with pytest.raises(jaxvol.InputError, match="Times are in years"):
            STEPS.replace(**changes)
    with pytest.raises(jaxvol.InputError, match="Times are in years"):
        jax.eval_shape(lambda level: STEPS.replace(level=[level, time]), 0.1)


def test_a_missing_value_is_refused_with_the_remedy():
    for level in (None, [0.1, None], [0.1, pd.NA]):
        with pytest.raises(jaxvol.InputError, match="Give a real number"):
            STEPS.replace(level=level)
    with pytest.raises(jaxvol.InputError, match="Give a real number"):
        jax.eval_shape(lambda level: STEPS.replace(level=[level, None]), 0.1)


def test_a_subclass_that_changes_the_model_is_not_stored_as_its_parent():
    class Halved(jaxvol.Heston):
        def log_cf(self, u, maturity):
            return super().log_cf(u, maturity) / 2

    class Tagged(jaxvol.Heston):
        desk: str

    class Convenient(jaxvol.Heston):
        def vol(self):
            return self.v0**0.5

    for model in (Halved(**HESTON), Tagged(**HESTON, desk="fx")):
        assert type(jaxvol.model_from_dict(model.to_dict())) is type(model)
        assert model != jaxvol.Heston(**HESTON)
    assert Convenient(**HESTON).to_dict() == jaxvol.Heston(**HESTON).to_dict()
    assert model_class("heston") is jaxvol.Heston


def test_a_subclass_that_changes_the_transform_is_not_priced_by_its_parent_s_shortcuts():
    class Shifted(jaxvol.HeChen):
        def log_cf(self, u, maturity):
            return -0.09 * maturity * u * (u + 1j) / 2

    model = Shifted(**vars(jaxvol.HeChen.from_inner(jaxvol.Heston(**HESTON))))
    for hook in (model.log_lewis, model.coarse_log_lewis, model.rough_log_lewis):
        assert hook(jnp.zeros(()), jnp.ones(()))[0] == pytest.approx(-0.09 / 8)


def test_a_subclass_may_build_on_its_parent_s_shortcut():
    class Doubled(jaxvol.Heston):
        def log_cf(self, u, maturity):
            return 2 * super().log_cf(u, maturity)

        def log_lewis(self, w, maturity):
            return tuple(2 * part for part in super().log_lewis(w, maturity))

    model, w, maturity = Doubled(**HESTON), jnp.ones(()), jnp.ones(())
    found, expected = jax.jit(lambda m: (m.coarse_log_lewis(w, maturity), m.log_cf(w - 0.5j, maturity)))(
        model
    )
    assert complex(*found) == pytest.approx(complex(expected))


def test_a_model_without_a_name_compares_but_is_not_stored():
    class Nameless(jaxvol.Model):
        level: Value = V0.field()

    assert len({Nameless(level=0.1), Nameless(level=0.1), Nameless(level=0.2)}) == 2
    with pytest.raises(jaxvol.InputError, match="Give the class a line `name"):
        Nameless(level=0.1).to_dict()


def test_the_coarse_hook_answers_to_both_its_names():
    class Mixin:
        def rough_log_lewis(self, w, maturity):
            return "old"

    class Mixed(Mixin, Steps): ...

    class Old(Mixed):
        def rough_log_lewis(self, w, maturity):
            return super().rough_log_lewis(w, maturity) + "er"

    class New(Old):
        def coarse_log_lewis(self, w, maturity):
            return "new"

    for kind, expected in ((Mixed, "old"), (Old, "older"), (New, "new")):
        model = kind(level=[0.1, 0.1])
        assert model.coarse_log_lewis(0, 1) == model.rough_log_lewis(0, 1) == expected


PACKAGE = '''
import jaxvol
from jaxvol.models.parameters import V0

class Flat(jaxvol.Model):
    """A package's model."""

    name = "desk-flat"
    level: float = V0.field()

    def log_cf(self, u, maturity):
        return -{} * self.level * maturity * u * (u + 1j) / 2
'''


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Put a package on the path, as a new process would find it."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(source, target="desk_models:Flat"):
        (info := tmp_path / "desk_models-1.0.dist-info").mkdir(exist_ok=True)
        (info / "METADATA").write_text("Name: desk-models\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(f"[jaxvol.models]\ndesk-flat = {target}\n")
        (tmp_path / "desk_models.py").write_text(source)
        monkeypatch.syspath_prepend(tmp_path)
        sys.modules.pop("desk_models", None)
        MODELS.pop("desk-flat", None)

    yield write
    sys.modules.pop("desk_models", None)


def test_a_package_s_model_serves_the_command_line_studies_and_the_service(install, tmp_path, capsys):
    from jaxvol.service.pricing import models

    install(PACKAGE.format(1))
    with pytest.raises(jaxvol.InputError, match="Did you mean 'desk-flat'"):
        model_class("desk-flt")
    assert invoke(["models"]) == 0
    assert "A package's model." in capsys.readouterr().out

    install(PACKAGE.format(1))
    (tmp_path / "study.toml").write_text('data = "a.csv"\nmodels = ["desk-flat"]\nprotocol = "in-sample"')
    assert load_study(tmp_path / "study.toml").entries[0].model == "desk-flat"

    install(PACKAGE.format(1))
    assert "desk-flat" in [model["name"] for model in models()["models"]]


def test_the_disk_cache_does_not_serve_a_package_s_old_code(install, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXVOL_CACHE_DIR", str(tmp_path / "cache"))
    for factor in (1, 4):
        install(PACKAGE.format(factor))
        model = jaxvol.model_from_dict({"model": "desk-flat", "level": 0.01})
        assert jaxvol.price(model, **TERMS) == pytest.approx(black(0.01 * factor), abs=1e-9)


@pytest.mark.parametrize(
    ("source", "target", "message"),
    [
        (PACKAGE.format(1) + "import absent_module", "desk_models:Flat", "cannot be imported.*absent_module"),
        ("Flat = 3", "desk_models:Flat", "must be a subclass of jaxvol.Model"),
        ("", "jaxvol:Heston", 'with `name = "desk-flat"`'),
    ],
    ids=["import", "type", "name"],
)
def test_a_broken_package_is_named_and_hides_no_other_model(install, source, target, message):
    install(source, target)
    with pytest.raises(jaxvol.InputError, match=message):
        model_class("desk-flat")
    with pytest.warns(UserWarning, match=message):
        names = model_names()
    assert "heston" in names
    assert "desk-flat" not in names
