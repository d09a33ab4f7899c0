"""The commands give a local vol every quote."""

import pytest

import jaxvol

pytestmark = [pytest.mark.usefixtures("full_speed"), pytest.mark.slow]


def test_local_vol_gets_the_wings_and_is_compared_on_the_usual_quotes(cli, cli_json, root):
    command = "calibrate", root / "data" / "sample_chain.csv", "-m", "local-vol"
    out = cli(*command, "-m", "heston", "--out", "fit.json", "--report", "fit.html").out
    surface, heston = (jaxvol.Fit.load(f"fit.{name}.json") for name in ("local-vol", "heston"))
    assert (len(surface.quotes), len(heston.quotes), surface.warnings) == (360, 269, [])
    assert "compared here on the other models' 269 quotes" in " ".join(out.split())
    narrow = cli_json(*command, "--min-delta", 0.02)
    assert narrow["metrics"]["quotes"] == 269 and "without its wings" in narrow["warnings"][-1]
    assert cli_json("demo", "-m", "local-vol")["metrics"]["quotes"] == 360
