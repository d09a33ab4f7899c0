import contextlib
import os
import re
import subprocess
import sys
import tempfile
import time

import httpx
import pytest

PATIENCE = 300  # seconds; generous, since a cold worker compiles on a machine that may be busy


class Server:
    """`jaxvol serve` in a process of its own, on a free loopback port."""

    def __init__(self, store, token=None, *flags):
        environment = os.environ | {"JAXVOL_TOKEN": token or ""}
        command = [sys.executable, "-c", "from jaxvol.cli import main; main()", "serve"]
        self.log = tempfile.TemporaryFile()  # noqa: SIM115
        self.process = subprocess.Popen(
            [*command, "--port", "0", "--store", str(store), *flags],
            stderr=self.log,
            stdout=subprocess.PIPE,
            text=True,
            env=environment,
        )
        self.store, self.token = store, token
        self.url = re.search(r"http://127\.0\.0\.1:\d+", self.process.stdout.readline())[0]
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        self.client = httpx.Client(base_url=self.url, headers=headers, timeout=PATIENCE, trust_env=False)
        self.client.get("/health").raise_for_status()

    def close(self):
        self.client.close()
        self.process.terminate()
        self.process.wait(PATIENCE)
        self.process.stdout.close()
        sys.stderr.write(self.errors())
        self.log.close()

    def errors(self):
        self.log.seek(0)
        return self.log.read().decode()

    def post_job(self, content, name="chain.csv", **fields):
        return self.client.post("/v1/calibrations", files={"chain": (name, content)}, data=fields)

    def submit(self, content, **fields):
        response = self.post_job(content, **fields)
        assert response.status_code == 202, response.text
        return response.json()["id"]

    def job(self, job_id):
        return self.client.get(f"/v1/calibrations/{job_id}").json()

    def wait(self, job_id, states=("done", "failed")):
        return self.until(lambda: (job := self.job(job_id))["state"] in states and job)

    @staticmethod
    def until(condition):
        deadline = time.monotonic() + PATIENCE
        while not (result := condition()):
            assert time.monotonic() < deadline
            time.sleep(0.1)
        return result


@pytest.fixture
def start_server():
    with contextlib.ExitStack() as stack:
        yield lambda *arguments: stack.enter_context(contextlib.closing(Server(*arguments)))


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    with contextlib.closing(Server(tmp_path_factory.mktemp("store"), "a-test-token")) as running:
        yield running


@pytest.fixture(scope="session")
def chain(root):
    return (root / "data" / "sample_chain.csv").read_bytes()


@pytest.fixture(scope="session")
def heston():
    return {"model": "heston", "v0": 0.04, "kappa": 1.5, "theta": 0.04, "sigma": 0.5, "rho": -0.7}


@pytest.fixture(scope="session")
def long_job():
    """Options under which a fit is still running long after it starts."""
    return {"model": "mrsndh", "particles": 1000, "generations": 100, "starts": 64}
