"""`jaxvol serve` on loopback: clients that each ask for 1,000 prices again and again.

python -m experiments.benchmarks.service [SECONDS]
"""

import contextlib
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import numpy as np

import jaxvol
from experiments.benchmarks.batch import COMMAND, MODEL, SPOT, quantlib_options, synthetic_contracts
from experiments.benchmarks.harness import Row, seconds

CLIENTS, CONTRACTS = 8, 1000
_SAMPLE = Path(__file__).resolve().parents[2] / "data" / "sample_chain.csv"


@contextlib.contextmanager
def _client() -> Iterator[httpx.Client]:
    with tempfile.TemporaryDirectory() as store:
        command = [*COMMAND, "serve", "--port", "0", "--store", store]
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, text=True, env=os.environ | {"JAXVOL_TOKEN": ""}
        ) as server:
            try:
                assert server.stdout is not None
                (url,) = re.findall(r"http://\S+", server.stdout.readline())
                with httpx.Client(base_url=url, timeout=600, trust_env=False) as client:
                    yield client
            finally:
                server.terminate()


def _fit(client: httpx.Client) -> None:
    accepted = client.post("/v1/calibrations", files={"chain": ("sample.csv", _SAMPLE.read_bytes())})
    while (job := client.get(accepted.headers["location"]).json())["state"] != "done":
        assert job["state"] != "failed", job["error"]
        time.sleep(0.01)


def _load(
    client: httpx.Client, body: bytes, expected: bytes, clients: int, duration: float
) -> tuple[np.ndarray, int]:
    """Every request's time, and how many answers were not the expected one."""
    end = time.perf_counter() + duration

    def ask_until_the_end(_: int) -> list[tuple[float, bool]]:
        results = []
        while (start := time.perf_counter()) < end:
            try:
                is_wrong = _price(client, body) != expected
            except httpx.HTTPError:
                is_wrong = True
            results.append((time.perf_counter() - start, is_wrong))
        return results

    with ThreadPoolExecutor(clients) as pool:
        times, wrong = np.concatenate(list(pool.map(ask_until_the_end, range(clients)))).T
    return times, int(wrong.sum())


def _price(client: httpx.Client, body: bytes) -> bytes:
    return client.post("/v1/price", content=body, headers={"Content-Type": "application/json"}).content


def run(duration: float = 30.0) -> list[Row]:
    contracts = synthetic_contracts(CONTRACTS, 0, expiries=10).drop(columns="id")
    body = json.dumps({"model": MODEL, "contracts": contracts.to_dict("records")}).encode()
    options = quantlib_options(jaxvol.model_from_dict(MODEL), contracts)
    peer = (
        "QuantLib ExponentialFittingHestonEngine, in process",
        seconds(lambda: [o.recalculate() for o in options]),
    )
    with _client() as client:
        _fit(client)
        rows = [
            Row(
                "Service: Heston fit of the synthetic sample, upload to answer", seconds(lambda: _fit(client))
            )
        ]
        expected = _price(client, body)
        error = np.max(abs(np.array(json.loads(expected)["prices"]) - [o.NPV() for o in options])) / SPOT

        def measure(who: str, clients: int, length: float) -> Row:
            times, errors = _load(client, body, expected, clients, length)
            p50, p99 = np.percentile(times, [50, 99])
            note = (
                f"p50 {1e3 * p50:.1f} ms, p99 {1e3 * p99:.1f} ms; {len(times):,} requests in {length:g} s with "
                f"{errors} errors; within {error:.0e} of spot of QuantLib"
            )
            peer_name, peer_seconds = peer if clients == 1 else ("", None)
            return Row(f"Service: {CONTRACTS:,} prices, {who}", float(p50), peer_name, peer_seconds, note)

        rows += [measure("1 client", 1, duration / 6), measure(f"{CLIENTS} clients", CLIENTS, duration)]
        large_search = {"model": "mrsndh", "particles": 1000, "generations": 100, "starts": 64}
        for _ in range(3):
            files = {"chain": ("sample.csv", _SAMPLE.read_bytes())}
            client.post("/v1/calibrations", files=files, data=large_search).raise_for_status()
        rows.append(measure("1 client during a calibration", 1, duration / 3))
    return rows


if __name__ == "__main__":
    print(*run(*map(float, sys.argv[1:])), sep="\n")
