import json
import signal
import subprocess
import sys
import time

import pytest

import jaxvol
from jaxvol import InputError
from jaxvol.calibration.single import fit_chain
from jaxvol.studies import work
from jaxvol.studies.definition import load_study


def stamps(folder):
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in folder.glob("fits/*.json")}


@pytest.mark.slow
def test_a_killed_study_repeats_no_finished_fit_and_ends_the_same(run, write_study, tables, tmp_path):
    seeds, folder = list(range(12)), tmp_path / "killed"
    whole = run(seeds=seeds)
    process = subprocess.Popen(
        [sys.executable, "-m", "jaxvol", "run", write_study(seeds=seeds), "--out", folder]
    )
    try:
        while len(stamps(folder)) < 3 and process.poll() is None:
            time.sleep(0.005)
    finally:
        process.kill()
    assert process.wait() == -signal.SIGKILL
    before = stamps(folder)

    resumed = run(seeds=seeds, out="killed")
    assert 3 <= resumed.stored == len(before) < 36
    assert resumed.ended == 36 - len(before)
    assert before.items() <= stamps(folder).items()
    assert tables(folder) == tables(whole.folder)


def test_a_record_holds_what_reproduces_it(run, panel):
    result = run(seed=5)
    record = json.loads((result.folder / result.fits["file"][0]).read_text())
    assert (record["format"], record["inputs"]["options"]["seed"]) == (1, 5)
    assert len(record["inputs"]["data_hash"]) == 64
    assert record["versions"].keys() == {"jaxvol", "jax", "numpy", "python"}
    chain = jaxvol.read_chain(panel, date=record["inputs"]["day"])
    again = jaxvol.calibrate(chain, record["inputs"]["model"], **record["inputs"]["options"])
    assert again.model == jaxvol.Fit.from_dict(record["fit"]).model


@pytest.mark.parametrize(
    "change",
    [
        "loss = 'price'",
        "seed = 1",
        "weights = 'inverse-price'",
        "bounds = {sigma = [0.3, 1]}",
        "fixed = {sigma = 0.3}",
        "preset = 'yuan'",
        "filters = {rate = 0.01}",
    ],
)
def test_changed_settings_are_fitted_afresh(run, tables, change):
    run()
    changed = run(change)
    assert changed.stored == 0
    assert tables(changed.folder) == tables(run(change, out="fresh").folder)
    assert run().ended == 0


@pytest.mark.parametrize("date", ["2025-06-11", "2025-06-12"])
def test_changed_quotes_redo_only_their_own_day(run, panel, tables, tmp_path, date):
    first = run()
    panel.loc[(panel["date"] == date) & (panel["strike"] == 5100), "ask"] += 0.05
    panel.to_csv(tmp_path / "panel.csv", index=False)
    second = run()
    assert list(second.fits["out_of_sample_mse"] == first.fits["out_of_sample_mse"]) == [True, False, True]
    assert second.ended == 1
    assert tables(second.folder) == tables(run(out="fresh").folder)


def test_more_days_a_new_label_or_a_new_release_reuse_the_fits(run, monkeypatch):
    assert run("first_date = 2025-06-10").ended == 2
    assert run().ended == 1
    assert run("models = [{model = 'black-scholes', label = 'flat'}]", models=None).ended == 0
    monkeypatch.setattr(jaxvol, "__version__", "99")
    later = run()
    assert later.ended == 0
    assert any("3 of these fits" in note and "--refit" in note for note in later.notes)


def test_an_interrupted_run_leaves_no_stale_tables(run, tmp_path):
    def interrupt(_):
        raise KeyboardInterrupt

    run()
    with pytest.raises(KeyboardInterrupt):
        run(seed=1, after_fit=interrupt)
    assert not list((tmp_path / "out").glob("*.csv"))
    assert run(seed=1).stored == 1


def test_a_damaged_record_is_redone_and_a_newer_one_refused(run, tables):
    first = run()
    expected, path = tables(first.folder), first.folder / first.fits["file"][1]
    for damage in (path.read_text()[:100], "", "[]", '{"format": 1}'):
        path.write_text(damage)
        assert run().ended == 1
        assert tables(first.folder) == expected
    path.write_text('{"format": 2}')
    with pytest.raises(InputError, match=r"format 2.*Upgrade jaxvol"):
        run()


def test_a_refused_fit_is_kept_and_an_accident_is_tried_again(run, monkeypatch):
    def unlucky(request):
        chain = request.chain
        if chain.date.day == 4:
            raise InputError("No parameters price every quote.")
        if chain.date.day == 11:
            raise MemoryError("the card is full")
        return fit_chain(request)

    with monkeypatch.context() as patch:
        patch.setattr(work, "fit_chain", unlucky)
        first = run()
    assert list(first.fits["status"]) == ["failed", "failed", "converged"]
    assert "the card is full" in first.fits["message"][1]
    assert first.summary["failed_days"].item() == 2
    assert "cover 1 of 3 days" in first.notes[0]
    assert list(run().fits["status"]) == ["failed", "converged", "converged"]


def test_another_study_s_tables_are_set_aside_and_a_longer_one_s_are_not(run, tables):
    run("first_date = 2025-06-10")
    first = run()
    kept = tables(first.folder)
    assert not (first.folder / "earlier-1").exists()
    other = run("loss = 'price'")
    assert any("earlier-1" in message for message in other.messages)
    assert tables(first.folder / "earlier-1") == kept != tables(other.folder)


def test_its_own_tables_are_not_data_and_other_files_are_not_replaced(run, tmp_path):
    run(data=["*.csv"], out=".")
    again = run(data=["*.csv"], out=".")
    assert (again.ended, again.notes) == (0, [])
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/summary.csv").write_text("mine")
    with pytest.raises(InputError, match="not from a study"):
        run(out="mine")
    assert (tmp_path / "mine/summary.csv").read_text() == "mine"


def test_a_second_run_on_a_folder_is_refused_and_leaves_the_first_whole(run, tables):
    def start_another(ended):
        if ended == 1:
            with pytest.raises(InputError, match="Another `jaxvol run` is writing"):
                run("loss = 'price'")

    assert tables(run(after_fit=start_another).folder) == tables(run(out="alone").folder)


def test_quotes_that_differ_in_their_last_bits_are_the_same(run, panel, tmp_path):
    run()
    panel.assign(ask=panel["ask"] * (1 + 4e-16)).to_csv(tmp_path / "panel.csv", index=False)
    assert run().ended == 0


def test_a_file_of_dividends_is_found_beside_the_study(write_study, tmp_path):
    (tmp_path / "paid.csv").write_text("date,amount\n2025-09-01,1.5\n")
    assert load_study(write_study("[filters]\ndividends = 'paid.csv'")).filters.dividends == "2025-09-01=1.5"
