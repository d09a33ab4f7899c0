import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxvol
from jaxvol.calibration.record import read_model


@pytest.fixture(scope="module")
def fit(noisy):
    return jaxvol.calibrate(noisy, fixed={"kappa": 2})


def test_a_saved_fit_opens_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)
    loaded = jaxvol.Fit.load(tmp_path / "fit.json")
    assert loaded.to_dict() == fit.to_dict()
    pd.testing.assert_frame_equal(loaded.quotes, fit.quotes, check_dtype=False)
    assert read_model(tmp_path / "fit.json") == fit.model


def test_format_1_still_opens():
    """The file is a synthetic fit as format 1 stores it, and is never regenerated."""
    path = Path(__file__).with_name("fit_format_1.json")
    fit = jaxvol.Fit.load(path)
    assert fit.to_dict(quotes=True) == json.loads(path.read_text())
    assert fit.metrics["iv_rmse"] == pytest.approx(np.sqrt((fit.quotes.iv_error**2).mean()))


def test_a_bare_model_from_a_windows_editor(heston, tmp_path):
    for encoding in ("utf-8-sig", "utf-16"):
        (tmp_path / "model.json").write_text(json.dumps(heston.to_dict()), encoding=encoding)
        assert read_model(tmp_path / "model.json") == heston


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format": 2, "model": {}}', "Upgrade jaxvol"),
        ("v0 = 1", "is not JSON"),
        ("[]", "fit|model"),
        (None, "Cannot read"),
    ],
)
@pytest.mark.parametrize("read", [jaxvol.Fit.load, read_model])
def test_what_cannot_be_opened_is_explained(tmp_path, read, text, message):
    if text:
        (tmp_path / "fit.json").write_text(text)
    with pytest.raises(jaxvol.InputError, match=message):
        read(tmp_path / "fit.json")
