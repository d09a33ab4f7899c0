import json
import math
from pathlib import Path

import pytest

import jaxvol

HESTON = {"model": "heston", "v0": 0.04, "kappa": 11.35, "theta": 0.022, "sigma": 0.618, "rho": -0.64}


def saved(document):
    Path("params.json").write_text(json.dumps(document))
    return "swap", "--params", "params.json"


def test_reference_strikes_from_a_fit(cli, cli_json, root):
    case = json.loads((root / "tests" / "reference" / "swaps.json").read_text())[0]
    terms = ("--maturity", case["maturity"], "--observations", case["observations"], "--rate", case["rate"])
    command = (*saved({"format": 1, "model": case["model"]}), *terms)
    (row,) = cli_json(*command)["swaps"]
    out = cli(*command).out
    for key in ("variance_strike", "volatility_strike"):
        assert row[key] == pytest.approx(case[key], rel=case["rel_tol"])
        assert f"{case[key]:.4f}" in out


def test_continuous_sampling_is_the_mean_variance(cli_json):
    rows = cli_json(*saved(HESTON), "--continuous", "--maturity", 0.5, "--maturity", 2)["swaps"]
    for row, years in zip(rows, (0.5, 2), strict=True):
        mean = 0.022 + (0.04 - 0.022) * -math.expm1(-11.35 * years) / (11.35 * years)
        assert row == pytest.approx({"maturity": years, "variance_strike": 1e4 * mean})


def test_a_model_that_is_not_affine_is_simulated(cli, cli_json, refusal):
    # With next to no noise in the variance, monthly log returns are normal with variance 0.04 / 12.
    model = {"model": "garch-diffusion", "v0": 0.04, "kappa": 1, "theta": 0.04, "sigma": 1e-3, "rho": 0}
    command = (*saved(model), "--observations", 12, "--returns", "log", "--paths", 4000)
    (row,) = cli_json(*command)["swaps"]
    assert 0 < row["variance_standard_error"] < 0.01
    assert row["variance_strike"] == pytest.approx(1e4 * (0.04 + 0.02**2 / 12), rel=1e-8)  # sigma adds 2e-10
    assert "4,000 paths" in cli(*command).out
    assert "--observations" in refusal(*saved(model), "--continuous")


@pytest.mark.parametrize("method", [(), ("--simulate", "--paths", 100)])
def test_an_exploding_moment_is_refused_in_the_command_lines_words(refusal, method):
    command = saved(HESTON | {"kappa": 0.1, "sigma": 3.0, "rho": 0.9})
    message = refusal(*command, "--observations", 4, "--maturity", 8, *method)
    assert "explodes" in message and "--returns log" in message


@pytest.mark.parametrize(
    ("flags", "wording"),
    [
        ("--maturity 0", "above 0"),
        ("--maturity nan", "above 0"),
        ("--maturity soon", "--maturity"),
        ("--observations 0", "from 1 to"),
        ("--observations 4 --continuous", "Leave one"),
        ("--returns logs", "Did you mean 'log'"),
        ("--kind volatility --returns log", "simple returns"),
        ("--rate 5", "0.05 is 5%"),
    ],
)
def test_bad_terms(refusal, flags, wording):
    assert wording in refusal(*saved(HESTON), *flags.split())


def test_the_fit_s_curve_is_used_on_request_and_named_otherwise(cli, cli_json, refusal, root):
    path = root / "tests" / "released" / "f8c66f4" / "fits" / "heston.json"
    fit, command = (
        jaxvol.Fit.load(path),
        ("swap", "--params", path, "--kind", "variance", "--observations", 4),
    )
    for flags, carry in (((), {}), (("--use-curve",), {"curve": fit.curve})):
        expected = float(jaxvol.variance_swap(fit.model, maturity=1, observations=4, **carry))
        assert cli_json(*command, *flags)["swaps"][0]["variance_strike"] == expected
        assert ("--use-curve" in cli(*command, *flags).out) != bool(flags)
    assert "--rate" in refusal(*command, "--use-curve", "--rate", 0)
    assert "bare model" in refusal(*saved(HESTON), "--use-curve")


@pytest.mark.slow
def test_a_swap_can_leave_out_the_drops_of_cash_dividends(cli_json, refusal, root, tmp_path):
    stored = jaxvol.Fit.load(root / "tests" / "released" / "f8c66f4" / "fits" / "heston.json").to_dict()
    stored["model"] = jaxvol.BlackScholes(sigma=1e-4).to_dict()
    stored["data"]["dividends"] = [{"maturity": 0.3, "amount": 0.05 * stored["data"]["spot"]}]
    (path := tmp_path / "fit.json").write_text(json.dumps(stored))
    command = "swap", "--params", path, "--kind", "variance", "--returns", "log", "--observations", 50
    plain, adjusted = (cli_json(*command, "--use-curve", *flag) for flag in ((), ("--dividend-adjusted",)))
    assert plain["swaps"][0]["variance_strike"] == pytest.approx(1e4 * math.log(0.95) ** 2, rel=0.1)
    fit, terms = jaxvol.Fit.load(path), {"maturity": 1, "observations": 50, "returns": "log"}
    expected = float(jaxvol.variance_swap(fit.model, curve=fit.curve, dividend_adjusted=True, **terms))
    assert adjusted["swaps"][0]["variance_strike"] == expected < plain["swaps"][0]["variance_strike"] / 5
    assert "--use-curve" in refusal(*command, "--dividend-adjusted")


def test_the_root_of_realised_variance_is_below_that_of_the_variance_strike(cli_json):
    (row,) = cli_json(*saved(HESTON), "--continuous", "--payoff", "root-variance")["swaps"]
    assert 0.95 < row["volatility_strike"] / math.sqrt(row["variance_strike"]) < 0.99


def test_each_strike_has_its_convention(cli, cli_json, refusal):
    command = (*saved(HESTON), "--maturity", 0.5, "--observations", 100)
    out = cli(*command).out
    assert "Volatility strike. Absolute simple returns (He and Lin's" in out and "--per-year 252" in out
    usual, traded = (cli_json(*command, "--returns", "log", *flags) for flags in ((), ("--per-year", 252)))
    assert "market's contract" in traded["conventions"]["variance_strike"]
    assert traded["swaps"][0]["variance_strike"] == pytest.approx(1.26 * usual["swaps"][0]["variance_strike"])
    assert "--per-year" in refusal(*saved(HESTON), "--continuous", "--per-year", 252)
