import json

import numpy as np
import pandas as pd
import pytest

import jaxvol
from jaxvol import InputError
from jaxvol.studies.days import read_files
from jaxvol.studies.definition import load_study
from jaxvol.studies.protocols import design

WEDNESDAYS = ["2025-06-04", "2025-06-11", "2025-06-18"]
THURSDAYS = ["2025-06-05", "2025-06-12", "2025-06-19"]


def quotes_of(panel, date):
    return jaxvol.read_chain(panel, date=date).quotes


def test_wednesdays_parameters_price_thursdays_quotes(run, panel):
    """Black-Scholes under the loss in vol has a closed form: the mean vol."""
    result = run()
    assert (list(result.fits["date"]), list(result.fits["test_date"])) == (WEDNESDAYS, THURSDAYS)
    vols = {date: quotes_of(panel, date)["iv"] for date in WEDNESDAYS + THURSDAYS}
    inside = [vols[day].std(ddof=0) for day in WEDNESDAYS]
    outside = [
        np.sqrt(np.mean((vols[after] - vols[day].mean()) ** 2))
        for day, after in zip(WEDNESDAYS, THURSDAYS, strict=True)
    ]
    np.testing.assert_allclose(result.fits["out_of_sample_iv_rmse"], outside, rtol=1e-4)
    summary = pd.read_csv(result.folder / "summary.csv").iloc[0]
    assert summary["in_sample_iv_rmse"] == pytest.approx(np.mean(inside), rel=1e-6)
    assert summary["out_of_sample_iv_rmse"] == pytest.approx(np.mean(outside), rel=1e-4)


def test_next_day_pairs_each_day_with_the_next_and_mentions_gaps(run):
    result, days = run(protocol="next-day"), sorted(WEDNESDAYS + THURSDAYS)
    assert (list(result.fits["date"]), list(result.fits["test_date"])) == (days[:-1], days[1:])
    assert "For 2 of 5 days" in result.notes[0]


def test_in_sample_fits_every_day_between_the_dates(run):
    result = run("first_date = 2025-06-05\nlast_date = '2025-06-12'", protocol="in-sample")
    assert list(result.fits["date"]) == ["2025-06-05", "2025-06-11", "2025-06-12"]
    assert result.summary["out_of_sample_iv_rmse"].isna().all()


@pytest.mark.parametrize("share", [0.1, 0.25, 0.5, 0.8])
def test_holdout_keeps_a_strikes_call_and_put_together(panel, write_study, tmp_path, share):
    study = load_study(write_study(f"holdout = {share}\n[filters]\nsides = 'both'", protocol="holdout"))
    for day, fitted, _, held, _ in design(study, read_files(study, [tmp_path / "panel.csv"])).splits:
        assert fitted.quotes.merge(held.quotes, on=["maturity", "strike"]).empty
        assert len(fitted) + len(held) == len(day.chain)
        assert len(held) / len(day.chain) == pytest.approx(share, abs=0.02)
        assert held.quotes["maturity"].nunique() == 8


@pytest.mark.parametrize(("preset", "low", "high"), [("yuan", 30, 120), ("he-zhu", 1, 29)])
def test_presets_keep_the_papers_windows(panel, write_study, tmp_path, preset, low, high):
    study = load_study(write_study(preset=preset))
    kept = pd.concat(day.chain.quotes for day in read_files(study, [tmp_path / "panel.csv"]) if day.chain)
    days = (pd.to_datetime(panel["expiry"]) - pd.to_datetime(panel["date"])).dt.days
    assert 30 in set(days)
    assert set(np.round(kept["maturity"] * 365)) == set(days[days.between(low, high)])
    assert 0.09 < (abs(kept["spot"] - kept["strike"]) / kept["strike"]).max() <= 0.1


def test_labels_set_the_starting_regime_of_the_fit_and_of_the_test(run, panel):
    text = "label_regimes = true\nformula = 'asymptotic'\nfixed = {'sigma[0]' = 0.3, 'sigma[1]' = 0.9}"
    result = run(text, models=["regime-heston", "black-scholes"], protocol="next-day")
    vols = pd.Series({date: quotes_of(panel, date)["iv"].mean() for date in sorted(WEDNESDAYS + THURSDAYS)})
    is_high = vols > vols.mean()
    assert list(result.days["regime"] == "high") == list(is_high)
    assert is_high.nunique() == 2
    assert "whole sample's mean" in result.notes[0]
    for row in result.fits[result.fits["model"] == "regime-heston"].itertuples():
        model = jaxvol.Fit.from_dict(json.loads((result.folder / row.file).read_text())["fit"]).model
        assert model.p1 == is_high[row.date]
        tomorrow = jaxvol.read_chain(panel, date=row.test_date)
        prices = jaxvol.ChainPricer(tomorrow)(model.replace(p1=float(is_high[row.test_date])))
        assert row.out_of_sample_mse == pytest.approx(
            np.mean((prices - tomorrow.quotes["price"].values) ** 2)
        )


def test_the_summary_takes_each_days_best_run_by_its_in_sample_loss(run):
    result = run("optimizers = ['apso']\nseeds = [0, 1, 2]\nrefine = 'none'")
    assert len(result.fits) == 9
    assert result.fits["loss"].nunique() == 9
    best = result.fits.sort_values("loss").groupby("date").first()
    assert best["best"].all()
    assert result.fits["best"].sum() == 3
    assert result.summary["out_of_sample_mse"].item() == pytest.approx(best["out_of_sample_mse"].mean())


def test_inverse_price_weights_minimise_the_rse(run):
    plain, weighted = (run(f"loss = 'price'\nweights = '{name}'").fits for name in ("file", "inverse-price"))
    assert (weighted["in_sample_rse"] < plain["in_sample_rse"]).all()
    assert (weighted["in_sample_mse"] > plain["in_sample_mse"]).all()


def test_bad_days_and_files_are_recorded_and_the_rest_go_on(run, panel, tmp_path):
    panel.loc[panel["date"] == "2025-06-12", ["bid", "ask"]] = 0
    panel[panel["date"] != "2025-06-19"].to_csv(tmp_path / "panel.csv", index=False)
    (tmp_path / "torn.csv").write_bytes(b"\x1f\x8b\x08 cut short")
    result = run(data=["*.csv"])
    assert list(result.fits["date"]) == ["2025-06-04"]
    problems = result.days.set_index("date")["problem"]
    assert list(problems[problems != ""].index) == ["2025-06-11", "2025-06-12", "2025-06-18", "torn.csv"]
    assert "damaged" in problems["torn.csv"]
    assert "left out: 4" in result.notes[0]


def test_a_file_without_a_date_serves_the_protocols_that_need_none(run, panel, tmp_path):
    quotes_of(panel, "2025-06-04")[
        ["spot", "strike", "maturity", "forward", "discount", "type", "iv"]
    ].to_csv(tmp_path / "plain.csv", index=False)
    assert list(run(data=["plain.csv"], protocol="holdout").fits["date"]) == ["plain.csv"]
    with pytest.raises(InputError, match="does not say when it was quoted"):
        run(data=["plain.csv"], protocol="next-day")


def test_a_day_in_two_files_counts_once_and_must_agree(run, panel, tmp_path):
    day = panel[panel["date"] == "2025-06-04"]
    day.to_csv(tmp_path / "again.csv", index=False)
    assert len(run(data=["*.csv"]).fits) == 3
    day.assign(ask=day["ask"] + 0.05).to_csv(tmp_path / "again.csv", index=False)
    with pytest.raises(InputError, match="different quotes for 2025-06-04"):
        run(data=["*.csv"])
