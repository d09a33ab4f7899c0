"""Studies whose days depend on each other, and the protocol that refits the next day's state."""

import json

import pytest

import jaxvol
from jaxvol import InputError

MODELS = """models = [
    "heston",
    {model = "heston", label = "prior", structure = "prior", prior_weight = 2},
    {model = "heston", label = "shared", structure = "shared"},
]"""


def models_of(result, label):
    files = result.fits.loc[result.fits["model"] == label, "file"]
    return [
        jaxvol.model_from_dict(json.loads((result.folder / name).read_text())["fit"]["model"])
        for name in files
    ]


def test_each_way_gives_what_python_gives_and_resumes(run, panel, tables):
    result = run(MODELS, models=None)
    chains = [
        chain for date, chain in jaxvol.read_days(panel).items() if str(date) in set(result.fits["date"])
    ]
    near = [jaxvol.calibrate(chains[0])]
    for chain in chains[1:]:
        near.append(jaxvol.calibrate(chain, prior=near[-1], prior_weight=2))
    assert models_of(result, "prior") == [fit.model for fit in near]
    assert models_of(result, "shared") == [fit.model for fit in jaxvol.calibrate_many(chains, shared=True)]

    expected = tables(result.folder)
    for name in result.fits["file"].iloc[[4, 5]]:  # the second day's prior and shared fits
        (result.folder / name).unlink()
    assert run(MODELS, models=None).ended == 2
    assert tables(result.folder) == expected


def test_a_later_day_keeps_the_prior_s_earlier_fits_and_redoes_the_shared_ones(run):
    assert run(f"last_date = 2025-06-12\n{MODELS}", models=None).ended == 6
    assert run(MODELS, models=None).ended == 1 + 1 + 3


def test_refitting_the_state_prices_other_quotes_and_beats_freezing_it(run, panel):
    text = "models = ['heston']"
    frozen, refitted = (
        run(text, models=None, protocol=name, out=name) for name in ("next-day", "next-day-state")
    )
    share = refitted.summary["out_of_sample_quotes"] / frozen.summary["out_of_sample_quotes"]
    assert share.item() == pytest.approx(0.25, abs=0.01)
    assert refitted.summary["out_of_sample_iv_rmse"].item() < frozen.summary["out_of_sample_iv_rmse"].item()
    record = json.loads((refitted.folder / refitted.fits["file"][0]).read_text())
    assert record["test_model"] | {"v0": 0} == record["fit"]["model"] | {"v0": 0}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("prior_weight = 2", "no effect"),
        ("structure = 'shared'\nlabel_regimes = true", "Remove"),
        ("structure = 'x'", "shared"),
    ],
)
def test_keys_that_clash_are_refused(run, text, message):
    with pytest.raises(InputError, match=message):
        run(text)


@pytest.mark.slow
def test_models_with_parts_take_their_own_settings(run):
    more = "events = [2025-07-29]\nstructure = 'prior'\nfixed = {move = 0.01}"
    result = run(more, models=["black-scholes", "black-scholes+events+clock"])
    assert list(result.summary["days"]) == [3, 3]
    plain, with_parts = result.summary["in_sample_iv_rmse"]
    assert with_parts < plain
    assert set(result.parameters.query("parameter == 'move'")["value"]) == {0.01}
    with pytest.raises(jaxvol.InputError, match="None of the models has events"):
        run("events = [2025-07-29]")
