"""Job stores that releases wrote."""

import json
import shutil
from pathlib import Path

import pytest

import jaxvol

RELEASES = sorted(path.parent for path in Path(__file__).parents[1].glob("released/*/jobs.json"))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
@pytest.mark.slow
def test_every_job_is_kept_and_a_queued_one_runs(release, start_server, tmp_path):
    server = start_server(shutil.copytree(release / "store", tmp_path / "store"))
    for stored in json.loads((release / "jobs.json").read_text())["jobs"]:
        job = server.wait(stored["id"])
        assert job["state"] == ("failed" if stored["cancelled"] else "done")
        if job["state"] == "done":
            assert jaxvol.Fit.from_dict(job["fit"]).model.name == stored["model"]
            assert server.client.get(f"/v1/calibrations/{job['id']}/report").status_code == 200
