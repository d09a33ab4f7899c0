"""`jaxvol devices --check`, with the CPU in place of a card."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from jaxvol.cli import device_check
from jaxvol.runtime.devices import gpu_forms


@pytest.mark.slow
@pytest.mark.parametrize(("setting", "devices"), [("JAX_NUM_CPU_DEVICES", 2), ("JAXVOL_GPU_FORMS", 1)])
def test_two_host_devices_or_a_gpu_s_forms_agree_with_the_cpu(setting, devices):
    command = [
        sys.executable,
        "-m",
        "jaxvol",
        "devices",
        "--check",
        "-m",
        "heston",
        "--only",
        "prices",
        "--json",
    ]
    done = subprocess.run(command, env=os.environ | {setting: str(devices)}, capture_output=True)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert len(found["devices"]) == devices and len(found["checks"]) == 3
    assert all(row["agrees"] and abs(row["gap"]) < 1e-8 and row["seconds"] > 0 for row in found["checks"])


@pytest.mark.parametrize("found", [[0.1, 0.2 + 1e-6], [0.1, np.nan]])
def test_a_wrong_price_fails_the_check_in_a_markdown_table(found, cli, monkeypatch):
    gap, limit = device_check._price_gap(np.array(found), np.array([0.1, 0.2]))
    asked = {}

    def compare(name, kinds, _):
        asked[name] = kinds
        return [device_check.Comparison(name, "prices", 1.0, 0.5, gap, limit)]

    monkeypatch.setattr(device_check, "compare", compare)
    with gpu_forms(True):
        done = cli("devices", "--check")
    assert done.status == 1
    header, rule, *rows = [
        [cell.strip() for cell in line.split("|")[1:-1]] for line in done.out.splitlines()[2:]
    ]
    assert len(header) == len(rule) and set("".join(rule)) == {"-"}
    assert [(row[0], row[4], row[-1]) for row in rows] == [(f"`{name}`", "2", "NO") for name in asked]
    assert {"local-vol", "heston+local-vol"} < set(asked)
    assert {"greeks", "grid", "simulation", "risk"} < asked["heston"]


def test_there_must_be_something_to_compare(cli):
    assert "cuda" in cli("devices", "--check", "--device", "cpu:0").err
    assert "Did you mean 'heston'" in cli("devices", "--check", "-m", "hestn").err
    assert "Did you mean 'greeks'" in cli("devices", "--check", "--only", "greek").err
    assert "Add --check" in cli("devices", "-m", "heston").err
