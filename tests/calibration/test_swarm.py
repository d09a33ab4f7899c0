"""The named optimiser searches the model that was asked for, and the fit's record says what ran."""

import dataclasses
import json

import numpy as np
import pytest

import jaxvol
from jaxvol.models.base import MODELS
from jaxvol.models.parameters import V0
from jaxvol.models.search_effort import SearchEffort
from jaxvol.numerics.optimize import swarm

pytestmark = pytest.mark.usefixtures("full_speed")

SIZES = ("particles", "generations", "starts")


@pytest.fixture(scope="module")
def sample(root):
    return jaxvol.read_chain(root / "data" / "sample_chain.csv")


@pytest.fixture
def moves(monkeypatch):
    """The optimiser's name and the shape of the population, for each move that is made."""
    made = []
    for name, move in swarm.MOVES.items():

        def noted(population, *arguments, name=name, move=move):
            made.append((name, *population.position.shape))
            return move(population, *arguments)

        monkeypatch.setitem(swarm.MOVES, name, noted)
    return made


@pytest.mark.parametrize("optimizer", swarm.MOVES)
def test_the_record_describes_the_swarm_of_the_model_that_was_asked_for(sample, moves, optimizer):
    fit, inner = (jaxvol.calibrate(sample, name, optimizer=optimizer) for name in ("double-heston", "heston"))
    particles, generations, starts = map(fit.settings.get, SIZES)
    assert [move for move in moves if move[2] == 10] == [(optimizer, particles, 10)] * (generations - 1)
    assert len(fit.history) == generations and starts == particles * generations
    assert (np.diff(fit.history) <= 0).all()
    assert fit.history[-1] == pytest.approx(fit.metrics["loss"], rel=0.1)
    assert fit.history[-1] < inner.history[-1] / 2


def test_each_optimiser_takes_its_own_path_from_the_same_first_generation(sample):
    # A plain swarm, since gradient steps take every optimiser's particles to the same optimum.
    plain = {"refine": "none", "particles": 20, "generations": 30}
    first, *_, last = np.transpose(
        [jaxvol.calibrate(sample, optimizer=x, **plain).history for x in swarm.MOVES]
    )
    assert len(set(first)) == 1 and np.diff(np.sort(last)).min() > 1e-3 * last.min()


@pytest.mark.parametrize("refine", ["lm", "none"])
def test_a_large_population_is_one_swarm(noisy, moves, refine):
    fit = jaxvol.calibrate(noisy, particles=1000, generations=3, refine=refine)
    assert moves == [("apso", 1000, 5)] * 2
    assert [*map(fit.settings.get, SIZES)] == [1000, 3, 1024 if refine == "lm" else None]
    assert jaxvol.calibrate(noisy, **fit.settings).to_dict() == fit.to_dict()


def test_a_plain_swarm_s_fit_is_its_best_point(sample):
    fit = jaxvol.calibrate(sample, "double-heston", refine="none", particles=20, generations=30)
    assert fit.status == "unrefined" and len(fit.history) == 30
    assert fit.metrics["loss"] == pytest.approx(fit.history[-1], rel=0.02)
    assert fit.metrics["loss"] > 1.05 * jaxvol.calibrate(sample, "double-heston").metrics["loss"]


def test_more_starts_than_the_swarm_has_room_for_add_particles(noisy):
    particles, generations, starts = map(jaxvol.calibrate(noisy, starts=100).settings.get, SIZES)
    assert starts == 100 <= particles * generations < 100 + generations


@pytest.mark.parametrize(
    ("model", "file"), [("heston", "heston.json"), ("double-heston", "double-heston-clock.json")]
)
def test_a_released_fit_s_settings_still_find_the_best(sample, root, model, file):
    stored = json.loads((root / "tests/released/09bf249/fits" / file).read_text())["settings"]
    fit = jaxvol.calibrate(sample, model, **stored)
    assert fit.metrics["loss"] == pytest.approx(jaxvol.calibrate(sample, model).metrics["loss"], rel=1e-3)
    assert all(fit.settings[name] == stored[name] for name in SIZES)


def test_an_update_claims_no_swarm(noisy):
    fit = jaxvol.calibrate(noisy).update(noisy)
    assert fit.history == [] and [*map(fit.settings.get, SIZES)] == [None] * 3


@pytest.mark.slow
def test_a_model_says_how_hard_to_search_and_one_that_adds_parameters_is_searched_cautiously(noisy):
    class Patient(jaxvol.Heston):
        search_effort = SearchEffort(particles=7, generations=5)

    class Floored(jaxvol.Heston):
        floor: float = dataclasses.replace(V0, bounds=(1e-9, 2.0)).field()  # so Heston is within reach

        def dynamics(self):
            return super().dynamics()._replace(constant_variance=self.floor)

    for kind in (Patient, Floored):
        MODELS.pop(kind.name, None)  # other modules list the models
    plain, patient, floored = (jaxvol.calibrate(noisy, kind) for kind in (jaxvol.Heston, Patient, Floored))
    assert [*map(patient.settings.get, SIZES)] == [7, 5, 35]
    assert floored.settings["starts"] > 2 * plain.settings["starts"]
    assert floored.metrics["loss"] <= 1.001 * plain.metrics["loss"]
    with pytest.raises(jaxvol.InputError, match="particles"):
        SearchEffort(particles=1, generations=5)


def test_a_shared_fit_reports_its_progress(noisy):
    stages = []
    jaxvol.calibrate_many([noisy] * 2, shared=True, progress=stages.append)
    assert stages[0] == "Searching for heston" and stages[-1] == "Fitted 2 chains"


@pytest.mark.slow
def test_an_update_keeps_feller_s_condition(sample):
    calmer = sample.quotes[["spot", "strike", "maturity", "forward", "discount", "type"]]
    calmer = jaxvol.read_chain(calmer.assign(iv=0.75 * sample.quotes["iv"]))
    fit = jaxvol.calibrate(sample, "he-chen", feller=True)
    unconstrained = dataclasses.replace(fit, settings=fit.settings | {"feller": False})
    assert np.less(*unconstrained.update(calmer).model.feller_sides()).any()
    assert np.greater_equal(*fit.update(calmer).update(calmer).model.feller_sides()).all()


@pytest.mark.slow
def test_mrsndh_reaches_its_best_fit_at_the_edge_of_what_it_can_price(market):
    """On this day a better fit lies just beyond a spike in the transform at the longest expiry."""
    chain = jaxvol.read_chain(market / "spx-2019" / "SPX_20190509.csv.gz")
    errors = [100 * jaxvol.calibrate(chain, "mrsndh", seed=seed).metrics["iv_rmse"] for seed in range(3)]
    assert np.median(errors) <= 1.02 * 0.2736
