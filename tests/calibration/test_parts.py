"""Fitting a clock and events, and models that hold other models."""

import dataclasses
import datetime

import jax
import numpy as np
import pandas as pd
import pytest

import jaxvol
from jaxvol.calibration.parameters.calendar import event_times
from jaxvol.models.base import MODELS
from jaxvol.models.parameters import PROBABILITY, Parameter

pytestmark = pytest.mark.usefixtures("full_speed")

TODAY, DAYS = datetime.date(2026, 7, 16), np.array([8, 15, 36, 64, 127, 365])
EARNINGS = ["2026-07-29", "2026-10-28"]


@pytest.fixture(scope="module")
def dated(synthetic):
    """Makes a model's chain on a day after TODAY, with the same expiry dates on every day."""

    def make(model, later=0, **options):
        days = DAYS[later < DAYS]
        chain = synthetic(model, maturities=(days - later) / 365, **options)
        expiries = np.repeat(
            [str(TODAY + datetime.timedelta(int(day))) for day in days], len(chain) // len(days)
        )
        return dataclasses.replace(
            chain, quotes=chain.quotes.assign(expiry=expiries), date=TODAY + datetime.timedelta(later)
        )

    return make


def with_earnings(model, later=0, move=0.07):
    times = (np.array([13.5, 104.5]) - later) / 365
    return jaxvol.WithEvents(model=model, times=times[times > 0], move=move)


def assert_same_parameters(found, true, rtol=1e-4):
    for name in true.parameters():
        np.testing.assert_allclose(getattr(found, name), getattr(true, name), rtol=rtol, err_msg=name)


@pytest.mark.parametrize("seed", range(4))
def test_a_random_clock_is_recovered(dated, heston, seed):
    speeds = np.append(np.random.default_rng(seed).lognormal(0, 0.8, 5), 1.0)
    truth = jaxvol.Clocked(model=heston, times=DAYS / 365, speeds=speeds)
    fit = jaxvol.calibrate(dated(truth), "heston+clock", seed=seed)
    assert_same_parameters(fit.model, truth)
    assert fit.status == "converged" and fit.standard_errors["speeds"][-1] is None


@pytest.mark.slow
def test_events_share_a_size_unless_the_user_frees_or_fixes_each(dated, heston):
    fit = jaxvol.calibrate(dated(with_earnings(heston)), "heston+events", events=EARNINGS)
    assert_same_parameters(fit.model, with_earnings(heston))
    assert jaxvol.calibrate(dated(with_earnings(heston)), fit.model.name, **fit.settings).model == fit.model
    chain = dated(truth := with_earnings(heston, move=[0.04, 0.09]))
    for options in ({"bounds": {"move": [(0, 1), (0, 1)]}}, {"fixed": {"move[1]": 0.09}}):
        assert_same_parameters(
            jaxvol.calibrate(chain, "heston+events", events=EARNINGS, **options).model, truth
        )


@pytest.mark.slow
def test_both_parts_fit_together_and_the_fit_is_saved_whole(dated, heston, tmp_path):
    truth = with_earnings(jaxvol.Clocked(model=heston, times=DAYS / 365, speeds=[0.7, 1.5, 1.2, 0.8, 1.1, 1]))
    fit = jaxvol.calibrate(dated(truth), "heston+events+clock", events=EARNINGS)
    assert_same_parameters(fit.model, truth, rtol=1e-3)
    fit.save(tmp_path / "fit.json")
    assert jaxvol.Fit.load(tmp_path / "fit.json").to_dict() == fit.to_dict()


@pytest.mark.parametrize("options", [{}, {"refine": "none"}, {"starts": 1}])
def test_a_part_never_makes_a_fit_worse(dated, heston, options):
    chain = dated(heston, noise=0.002)
    plain = jaxvol.calibrate(chain, **options).metrics["loss"]
    for name, events in (("heston+clock", None), ("heston+events", EARNINGS)):
        assert jaxvol.calibrate(chain, name, events=events, **options).metrics["loss"] <= plain * (1 + 1e-9)


def test_other_expiries_compile_nothing_new_and_fit_as_one_batch(synthetic, heston, compilations):
    chains = [synthetic(heston, np.geomspace(0.03, 2, count), noise=0.002) for count in (3, 7, 30)]
    first = jaxvol.calibrate(chains[0], "heston+clock")
    with compilations() as made:
        fits = jaxvol.calibrate_many(chains, "heston+clock")
    assert not made
    assert fits[0].model == first.model and [len(fit.model.speeds) for fit in fits] == [3, 7, 30]


@pytest.mark.parametrize("events", [EARNINGS, [13.5 / 365, 104.5 / 365]])
def test_events_keep_their_dates_from_day_to_day(dated, heston, events):
    fit = jaxvol.calibrate(dated(with_earnings(heston)), "heston+events", events=events)
    for later in (5, 20):  # before and after the first
        truth = with_earnings(heston.replace(v0=0.05), later)
        for found in (
            fit.update(dated(truth, later)),
            jaxvol.calibrate(dated(truth, later), "heston+events", prior=fit),
        ):
            assert_same_parameters(found.model, truth, rtol=1e-3)
            np.testing.assert_allclose(found.model.times, truth.times, atol=0.6 / 365)
    days = [
        dated(with_earnings(heston.replace(v0=v0), later), later) for later, v0 in ((0, 0.03), (20, 0.05))
    ]
    shared = jaxvol.calibrate_many(days, "heston+events", events=EARNINGS, shared=True)
    np.testing.assert_allclose(
        [(fit.model.v0, fit.model.move) for fit in shared], [(0.03, 0.07), (0.05, 0.07)], rtol=1e-3
    )


def test_a_clock_s_speeds_are_state(dated, heston):
    truths = [
        jaxvol.Clocked(model=heston, times=DAYS / 365, speeds=[0.7, 3, 1.2, 0.8, 1.1, 1]),
        jaxvol.Clocked(
            model=heston.replace(v0=0.05), times=(DAYS[1:] - 10) / 365, speeds=[6, 1, 0.9, 1.3, 1.2]
        ),
    ]
    days = [dated(truths[0]), dated(truths[1], later=10)]
    fit = jaxvol.calibrate(days[0], "heston+clock")
    assert_same_parameters(fit.update(days[1]).model, truths[1], rtol=1e-3)
    for found, truth in zip(jaxvol.calibrate_many(days, "heston+clock", shared=True), truths, strict=True):
        assert_same_parameters(found.model, truth, rtol=1e-3)
    alike = truths[1].replace(speeds=[6, 1, 0.9, 1.3, 1])
    assert_same_parameters(
        jaxvol.calibrate(dated(alike, later=10), "heston+clock", prior=fit).model, alike, rtol=1e-3
    )


def test_a_date_alone_comes_after_that_day_s_close(dated, heston):
    chain, close = dated(heston), 15 / 365  # the expiry of 31 July
    alone, morning, evening = event_times(["2026-07-31", "2026-07-31T08:30:00", "2026-07-31T16:30:00"], chain)
    assert 14 / 365 < morning < close < alone < evening < 16 / 365
    assert event_times(["2026-07-15"], chain)[0] < 0 < event_times(["2026-07-16"], chain)[0]
    given = [datetime.date(2026, 7, 29), np.datetime64("2026-10-28"), pd.Timestamp("2027-01-27 08:30"), "0.9"]
    assert jaxvol.calibrate(chain, "heston+events", events=given).settings["events"] == [
        *EARNINGS,
        "2027-01-27T08:30:00",
        0.9,
    ]


def test_events_that_no_quote_sees_get_a_note(dated, heston):
    chain = dated(with_earnings(heston))
    fit = jaxvol.calibrate(chain, "heston+events", events=["2026-04-29", *EARNINGS, "2028-01-26"])
    assert fit.model.move == pytest.approx(0.07, rel=1e-4) and len(fit.model.times) == 3
    assert any("before the quote date" in text and "2026-04-29" in text for text in fit.warnings)
    assert any("after the last expiry" in text and "2028-01-26" in text for text in fit.warnings)
    assert jaxvol.calibrate(chain, "heston+events", events=["2028-01-26"]).model.move == 0


def test_a_plain_fit_points_out_a_step_in_total_variance(dated, heston):
    (warning,) = (text for text in jaxvol.calibrate(dated(with_earnings(heston))).warnings if "step" in text)
    assert all(words in warning for words in ("2026-07-24", "2026-07-31", "heston+events", "heston+clock"))
    assert jaxvol.calibrate(dated(heston, noise=0.002)).warnings == []


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("heston+events", {}, "needs events"),
        ("heston", {"events": EARNINGS}, r"heston\+events"),
        ("heston+events", {"events": ["29 July"]}, "must be dates"),
        ("heston+events", {"events": EARNINGS * 2}, "each once"),
        (
            "heston+events",
            {"events": ["2026-08-03", "2026-08-10"], "bounds": {"move[0]": (0, 1)}},
            "No expiry separates",
        ),
        (
            "heston+clock",
            {"prior": jaxvol.Heston(v0=0.04, kappa=1, theta=0.04, sigma=1, rho=0)},
            "cannot be the prior",
        ),
        ("regime-heston+clock", {"formula": "asymptotic"}, "characteristic function"),
        (jaxvol.Clocked, {}, r"heston\+clock"),
    ],
)
def test_bad_options_are_explained(dated, heston, model, options, message):
    with pytest.raises(jaxvol.InputError, match=message):
        jaxvol.calibrate(dated(heston), model, **options)


def test_dates_need_a_dated_chain(noisy):
    with pytest.raises(jaxvol.InputError, match="no quote date"):
        jaxvol.calibrate(noisy, "heston+events", events=EARNINGS)


@pytest.mark.slow
def test_a_held_model_s_parameters_are_fitted_and_a_part_attaches_to_the_whole(synthetic):
    class Mixture(jaxvol.Model):
        name = "mixture"
        calm: jaxvol.BlackScholes
        wild: jaxvol.BlackScholes
        share: float = Parameter("probability of the wild one", PROBABILITY, (0.0, 0.5)).field()

        def log_cf(self, u, maturity):
            return jax.numpy.log(
                (1 - self.share) * self.calm.cf(u, maturity) + self.share * self.wild.cf(u, maturity)
            )

    try:
        mixture = Mixture(
            calm=jaxvol.BlackScholes(sigma=0.15), wild=jaxvol.BlackScholes(sigma=0.4), share=0.2
        )
        truth = jaxvol.WithEvents(model=mixture, times=[0.1], move=0.06)
        fit = jaxvol.calibrate(
            synthetic(truth), "mixture+events", events=[0.1], bounds={"calm.sigma": (0.01, 0.3)}
        )
    finally:
        del MODELS["mixture"]
    assert_same_parameters(fit.model, truth)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "model", "error", "inside"),
    [
        ("stocks/META_2026-07-16.json.gz", "double-heston+clock", 0.34, 0.92),
        ("stocks/META_2026-07-16.json.gz", "double-heston+events", 0.74, 0.7),
        ("spx-2019/SPX_20190605.csv.gz", "double-heston+clock", 0.15, 0.47),
    ],
)
def test_real_chains_from_twenty_seeds(market, file, model, error, inside):
    chain = jaxvol.read_chain(market / file, american="META" in file)
    events = np.datetime64("2026-07-29") + 91 * np.arange(10) if "events" in model else None
    fits = [jaxvol.calibrate(chain, model, events=events, seed=seed) for seed in range(20)]
    good = [
        fit
        for fit in fits
        if 100 * fit.metrics["iv_rmse"] <= error and fit.metrics["inside_spread"] >= inside
    ]
    assert len(good) >= 19
    assert events is None or good[0].model.move == pytest.approx(0.099, abs=0.001)
