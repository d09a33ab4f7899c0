import subprocess
import sys

import pandas as pd
import pytest

from experiments import optimizers
from experiments.studies.panel import synthetic_panel
from jaxvol.market import sample_chain


def test_the_committed_panel_is_what_its_maker_writes(whole_panel):
    made = synthetic_panel(weeks=1)
    # Rounding to ticks can turn on the last digit of a price.
    pd.testing.assert_frame_equal(made, whole_panel[: len(made)], check_dtype=False, atol=0.051)


def test_studies_of_absent_quotes_are_skipped_and_say_what_they_need(root, tmp_path):
    command = [sys.executable, "-m", "experiments", "studies/yuan", "studies/huang_he"]
    command += ["--market", tmp_path, "--out", tmp_path / "out"]
    printed = subprocess.run(command, cwd=root, capture_output=True, text=True, check=True).stdout
    assert all(text in printed for text in ("spx-2019", "SPX chains", "SSE 50ETF", "JAXVOL_MARKET"))
    assert not list(tmp_path.iterdir())


def test_success_is_judged_within_a_problem_and_searches_are_compared_seed_by_seed():
    losses = {"apso": [1.0] * 7 + [2], "ga": [1.02] + [1.03] * 6 + [1]}
    runs = pd.DataFrame(
        {"data": data, "model": "m", "way": "w", "optimizer": name, "seed": seed, "loss": scale * loss}
        for data, scale in (("a", 1), ("b", 100))
        for name, own in losses.items()
        for seed, loss in enumerate(own)
    )
    judged = optimizers.judge(runs)
    assert judged.groupby("optimizer")["success"].sum().to_dict() == {"apso": 14, "ga": 4}
    duel = optimizers.duels(judged).iloc[0]
    assert (duel["only_first"], duel["only_second"]) == (12, 2)
    assert duel["p_value"] == pytest.approx(2 * (1 + 14 + 91) / 2**14)


def test_refinement_reaches_the_known_optimum_and_the_search_alone_cannot_pass_it():
    chain = sample_chain()
    problem = optimizers.Problem("synthetic", chain, "black-scholes")
    runs = pd.DataFrame(optimizers.trials(problem, seeds=2, optimizers=["apso"])).set_index("way")
    optimum = chain.quotes["iv"].var(ddof=0)
    assert list(runs.loc["refined", "loss"]) == pytest.approx([optimum] * 2)
    assert (runs.loc["unrefined", "loss"] > optimum).all()
