"""Large requests are bounded, leave room for small ones, and stop when nobody waits for them."""

import asyncio
import json
import socket
import threading

import httpx
import numpy as np
import pytest
import uvicorn
from fastapi import FastAPI

import jaxvol
from jaxvol.service import limits, pricing
from jaxvol.service.guard import Guard
from jaxvol.service.lanes import Lanes
from jaxvol.service.server import default_store
from jaxvol.service.store import CalibrationJob, JobStore


def request(model, count, **others):
    contracts = [{"spot": 100, "strike": 100, "maturity": t} for t in np.linspace(2, 0.1, count).tolist()]
    return {"model": model, "contracts": contracts, **others}


def pieces(model, method, maturity):
    contracts = [{"spot": 100, "strike": 100, "maturity": t} for t in maturity.tolist()]
    body = pricing.PriceRequest(model=model.to_dict(), contracts=contracts, method=method)
    return [rows for rows, _ in pricing._planned(body)[3]]


def test_work_is_bounded_by_model_and_method(server, heston):
    model = jaxvol.model_from_dict(heston)
    regimes = jaxvol.RegimeHeChen.from_inner(jaxvol.HeChen.from_inner(model)).to_dict()
    response = server.client.post("/v1/price", json=request(regimes, 2401, method="cos"))
    assert response.status_code == 422 and "at most 2,400 maturities" in response.text
    maturity = np.random.default_rng(0).uniform(0.1, 2, limits.CONTRACTS)
    parts = pieces(model, "cos", maturity)
    assert len(parts) > 50 and sorted(np.concatenate(parts)) == list(range(limits.CONTRACTS))
    assert len(pieces(model, "lewis", maturity.round(2))) == 1


def test_small_requests_pass_large_ones_which_stop_when_their_clients_leave(heston, monkeypatch):
    """The pricer is a stand-in that holds large requests until told, and prices each at its maturity."""
    release, large_pieces = threading.Event(), []

    def value_book(model, placed, status, wanted, notes):
        if wanted.inversion == "cos":
            large_pieces.append(sum(len(part.rows) for part in placed.parts))
            assert release.wait(60)
        return {"price": placed.book.options.maturity}

    monkeypatch.setattr(pricing, "value_book", value_book)
    monkeypatch.setattr(limits, "LARGE_REQUESTS", 8)
    app = FastAPI()
    app.include_router(pricing.router)
    app.add_middleware(Guard, token=None)
    app.state.lanes = lanes = Lanes()
    server = uvicorn.Server(uvicorn.Config(app, log_level="warning", ws="none"))
    large = request(heston, 3000, method="cos")

    async def until(condition):
        async with asyncio.timeout(60):
            while not condition():
                await asyncio.sleep(0.01)

    async def scene(listener):
        serving = asyncio.create_task(server.serve([listener]))
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/v1/price"
        async with httpx.AsyncClient(timeout=60, trust_env=False) as client:
            waiting = [asyncio.create_task(client.post(url, json=large)) for _ in range(8)]
            await until(lambda: lanes.large._taken == 8 and large_pieces)
            assert (await client.post(url, json=request(heston, 2))).json()["prices"] == [2, 0.1]
            assert (await client.post(url, json=large)).status_code == 429
            for task in waiting:
                task.cancel()
            await until(lambda: len(server.server_state.connections) <= 1)
            release.set()
            await until(lambda: lanes.large._taken == 0)
            assert len(large_pieces) == 1
            assert (await client.post(url, json=large)).json()["prices"] == list(np.linspace(2, 0.1, 3000))
        server.should_exit = True
        await serving

    with socket.create_server(("127.0.0.1", 0)) as listener:
        asyncio.run(scene(listener))


@pytest.mark.slow
def test_old_jobs_are_removed_and_sigterm_leaves_no_traceback(start_server, tmp_path):
    store = JobStore(tmp_path)
    old, recent = (store.add(CalibrationJob("heston", "a.csv", b"", {}, {})) for _ in range(2))
    for job_id in (old, recent):
        store.finish(job_id, error="Failed.")
    with store._transaction() as db:
        db.execute("UPDATE jobs SET finished = '2020-01-01T00:00:00.000+00:00' WHERE id = ?", (old,))
    store.close()
    server = start_server(tmp_path, None, "--keep-days", "30")
    server.until(lambda: "detail" in server.job(old))
    assert server.job(recent)["state"] == "failed"

    with socket.create_connection(("127.0.0.1", httpx.URL(server.url).port)) as stalled:
        head = "POST /v1/price HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99\r\n\r\n{"
        stalled.sendall(head.encode())
        server.client.get("/health")
        server.process.terminate()
        answer = stalled.makefile("rb").read().decode()
    server.process.wait(60)
    assert " 503 " in answer and "stopping" in json.loads(answer.partition("\r\n\r\n")[2])["detail"]
    assert "Traceback" not in server.errors()


def test_the_default_store_is_where_jobs_already_are(tmp_path, monkeypatch):
    for name in ("XDG_DATA_HOME", "LOCALAPPDATA"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr("platformdirs.user_data_path", lambda name, appauthor: tmp_path / "Library" / name)
    assert default_store() == tmp_path / "Library/jaxvol/jobs"
    (existing := tmp_path / ".local/share/jaxvol/jobs").mkdir(parents=True)
    assert default_store() == existing
