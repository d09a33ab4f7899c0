import gzip
import json

import numpy as np
import psutil
import pytest

import jaxvol
from jaxvol.numerics.black import black_price
from jaxvol.service import limits
from jaxvol.service.store import CalibrationJob
from jaxvol.service.worker import read_upload

QUICK = {"model": "black-scholes"}


def worker_of(server):
    def find():
        for child in psutil.Process(server.process.pid).children():
            try:
                if "spawn_main" in " ".join(child.cmdline()):
                    return child
            except psutil.Error:
                continue
        return None

    return server.until(find)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_job_gives_the_best_fit_and_a_report(server, chain, root):
    fields = {"loss": "price", "max_days": 400, "bounds": '{"sigma": [0.1, 0.5]}', "seed": 3, "spot": ""}
    response = server.post_job(gzip.compress(chain), "../<b>quotes.csv.gz", **QUICK, **fields)
    assert response.status_code == 202
    job = server.wait(response.json()["id"])
    assert response.headers["location"] == f"/v1/calibrations/{job['id']}"
    assert (job["state"], job["chain"], job["error"]) == ("done", "<b>quotes.csv.gz", None)

    quotes = jaxvol.read_chain(root / "data" / "sample_chain.csv", max_days=400).quotes
    vols = np.linspace(0.1, 0.5, 4001)
    terms = (quotes[name].to_numpy() for name in ("forward", "strike", "maturity"))
    prices = black_price(*terms, vols[:, None], (quotes["type"] == "call").to_numpy())
    errors = prices * quotes["discount"].to_numpy() - quotes["price"].to_numpy()
    assert job["fit"]["model"]["sigma"] == pytest.approx(vols[(errors**2).mean(1).argmin()], abs=1e-4)
    assert (job["fit"]["settings"]["seed"], job["fit"]["settings"]["bounds"]) == (3, {"sigma": [0.1, 0.5]})

    report = server.client.get(f"/v1/calibrations/{job['id']}/report")
    assert (
        report.headers["content-type"].startswith("text/html")
        and "sandbox" in report.headers["content-security-policy"]
    )
    assert "&lt;b&gt;quotes" in report.text and "<b>quotes" not in report.text
    assert server.client.get("/v1/calibrations?limit=1").json()["calibrations"][0]["id"] == job["id"]
    assert server.client.delete(f"/v1/calibrations/{job['id']}").status_code == 409
    assert server.job(job["id"])["state"] == "done"


def test_a_prior_pulls_the_fit(server, chain, heston):
    job_id = server.submit(chain, model="heston", prior=json.dumps(heston), prior_weight=1e9)
    fit = server.wait(job_id)["fit"]
    assert fit["settings"]["prior"] == heston
    assert fit["model"]["kappa"] == pytest.approx(heston["kappa"], rel=1e-4)
    assert server.post_job(chain, model="bates", prior=json.dumps(heston)).status_code == 422


def test_a_warm_start_may_be_a_file_or_a_field(server, chain):
    start = {"model": "black-scholes", "sigma": 0.3}
    files = {
        "chain": ("chain.csv", chain),
        "start": ("fit.json", json.dumps({"format": 1, "model": start}).encode()),
    }
    by_file = server.client.post("/v1/calibrations", files=files, data=QUICK).json()["id"]
    for job_id in (by_file, server.submit(chain, **QUICK, start=json.dumps(start))):
        assert server.wait(job_id)["fit"]["settings"]["start"] == start


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"model": "hestn"}, "Did you mean 'heston'"),
        ({"model": ["heston", "bates"]}, "given twice"),
        ({"loss": "best"}, "Unknown loss"),
        ({"seed": "one"}, "seed is 'one'"),
        ({"rate": 5}, "0.05 is 5%"),
        ({"bounds": "kappa=1:2"}, "bounds must be JSON"),
        ({"fixed": '{"kapa": 2}'}, "Did you mean 'kappa'"),
        ({"particles": 1025}, "limit of 1,024"),
        ({"particles": 1000, "generations": 1000}, "limit of 100,000"),
        ({"start": "fit.json"}, "start must be JSON"),
        ({"model": "black-scholes", "start": '{"model": "bates"}'}, "lacks"),
        ({"out": "fit.json"}, "out is not a field"),
        ({"report": "fit.html"}, "report is not a field"),
        ({"date": "2001-01-02"}, "no quotes dated"),
    ],
)
def test_bad_options_get_422_at_once(server, chain, fields, cause):
    response = server.post_job(chain, **fields)
    assert response.status_code == 422 and cause in response.json()["detail"]


@pytest.mark.parametrize(("content", "cause"), [(b"", "empty"), (b"a,b\n1,2\n", "no strike")])
def test_a_bad_chain_gets_422_at_once(server, content, cause):
    response = server.post_job(content)
    assert response.status_code == 422 and cause in response.json()["detail"]


@pytest.mark.parametrize(
    ("model", "reading", "count"),
    [
        ("heston", {}, 269),
        ("local-vol", {}, 360),
        ("heston+local-vol", {}, 360),
        ("local-vol", {"min_delta": 0.02}, 269),
    ],
)
def test_a_local_vol_gets_the_whole_market_unless_a_window_is_set(root, model, reading, count):
    content = (root / "data" / "sample_chain.csv").read_bytes()
    assert len(read_upload(CalibrationJob(model, "chain.csv", content, reading, {}))) == count


def test_a_path_is_not_a_chain(server, root):
    path = str(root / "data" / "sample_chain.csv")
    for body in ({"data": {"chain": path}}, {"json": {"chain": path}}, {"files": {"chain": (None, path)}}):
        response = server.client.post("/v1/calibrations", **body)
        assert response.status_code == 422 and "uploaded file" in response.text
    assert server.post_job(path.encode()).status_code == 422


def test_too_many_expiries_are_refused(server):
    rows = "".join(f"100,100,{0.1 + i / 100},0,call,0.2\n" for i in range(limits.EXPIRIES + 1))
    response = server.post_job(f"forward,strike,maturity,rate,type,iv\n{rows}".encode())
    assert response.status_code == 422 and "limit of 200" in response.text


def test_an_unknown_job_is_404(server):
    for method, path in (("GET", "x"), ("DELETE", "x"), ("GET", "x/report"), ("GET", "' OR 1=1 --")):
        assert server.client.request(method, f"/v1/calibrations/{path}").status_code == 404


@pytest.mark.slow
def test_while_a_job_runs_pricing_answers_the_queue_fills_and_cancelling_works(
    server, chain, heston, long_job
):
    running = server.submit(chain, **long_job)
    server.wait(running, ["running"])
    waiting = [server.submit(chain, **QUICK) for _ in range(limits.QUEUE - 1)]
    full = server.post_job(chain, **QUICK)
    assert full.status_code == 429 and "retry-after" in full.headers
    contracts = [{"spot": 100, "strike": 100, "maturity": 1}]
    assert (
        server.client.post("/v1/price", json={"model": heston, "contracts": contracts}).json()["prices"][0]
        > 0
    )
    assert server.client.get(f"/v1/calibrations/{running}/report").status_code == 409
    assert (server.job(running)["state"], server.job(waiting[0])["state"]) == ("running", "queued")

    for job_id in (*waiting[1:], running):
        job = server.client.delete(f"/v1/calibrations/{job_id}").json()
        assert (job["state"], job["cancelled"], job["fit"]) == ("failed", True, None)
    assert server.wait(waiting[0])["state"] == "done"
    assert server.job(running)["cancelled"]


@pytest.mark.slow
def test_jobs_survive_kill_9_and_a_job_that_keeps_crashing_fails(start_server, tmp_path, chain, long_job):
    first = start_server(tmp_path)
    finished = first.wait(first.submit(chain, **QUICK))
    running, queued = first.submit(chain, **long_job), first.submit(chain, **QUICK)
    first.wait(running, ["running"])
    worker = worker_of(first)
    first.process.kill()
    first.until(lambda: has_ended(worker))

    second = start_server(tmp_path)
    assert second.job(finished["id"]) == finished
    second.wait(running, ["running"])
    while second.job(running)["state"] == "running" and not has_ended(worker := worker_of(second)):
        worker.kill()
        second.until(lambda: not worker.is_running())
        second.until(lambda: worker_of(second))
    assert "died twice" in second.job(running)["error"]
    assert second.wait(queued)["fit"]["model"] == finished["fit"]["model"]


def test_an_ended_job_can_be_removed_and_an_unfinished_one_cannot(server, chain, long_job):
    done = server.wait(server.submit(chain, **QUICK))["id"]
    running = server.submit(chain, **long_job)

    def remove(job_id):
        return server.client.delete(f"/v1/calibrations/{job_id}?remove=true").status_code

    assert (remove(running), remove(done), remove(done)) == (409, 204, 404)
    assert server.client.delete(f"/v1/calibrations/{running}").is_success and remove(running) == 204
    listed = [job["id"] for job in server.client.get("/v1/calibrations").json()["calibrations"]]
    assert done not in listed and running not in listed
    assert server.wait(server.submit(chain, **QUICK))["state"] == "done"


@pytest.mark.slow
def test_events_carry_over_to_an_update_and_to_a_prior_which_names_the_model(server, root):
    panel = (root / "experiments/studies/synthetic_panel.csv.gz").read_bytes()
    fields = {"model": "Heston+events", "events": "2025-07-29, 2025-10-28"}
    first = server.wait(server.submit(panel, date="2025-06-04", **fields))["fit"]
    for field in ("update", "prior"):
        job = server.wait(server.submit(panel, date="2025-06-11", **{field: json.dumps(first)}))
        assert job["model"] == job["fit"]["model"]["model"] == "heston+events"
        moved = [time - 7 / 365 for time in first["model"]["event_times"]]
        assert job["fit"]["model"]["event_times"] == pytest.approx(moved)
        assert (job["fit"]["model"]["kappa"] == first["model"]["kappa"]) == (field == "update")
    for fields, cause in [
        ({"update": json.dumps(first), "seed": 1}, "takes no seed"),
        ({"update": json.dumps(first), "model": "bates"}, "Leave out model"),
        ({"update": json.dumps(first["model"])}, "not a fit"),
        ({"prior": json.dumps(first | {"data": {"date": "soon"}})}, "damaged date"),
        ({"model": "heston+events"}, "needs events"),
        ({"model": "heston+events", "events": "soon"}, "must be dates"),
    ]:
        refused = server.post_job(panel, date="2025-06-11", **fields)
        assert refused.status_code == 422 and cause in refused.json()["detail"]
