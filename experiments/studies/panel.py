"""`python -m experiments.studies.panel` writes the synthetic panel that synthetic.toml studies.

Quotes come from a double Heston model whose two variances and spot move from day to day, so the
study has a known answer: double Heston fits to the noise in the quotes, and simpler models do not.
"""

import datetime
import gzip
from pathlib import Path

import numpy as np
import pandas as pd

from jaxvol.files import atomic_path
from jaxvol.market import sample
from jaxvol.models import model_from_dict

PATH = Path(__file__).with_name("synthetic_panel.csv.gz")
_DAY = 1 / 365


def synthetic_panel(weeks: int = 6, seed: int = 0) -> pd.DataFrame:
    """Raw quotes of every Wednesday and Thursday, along one daily Euler path of the model."""
    random, spot, days = np.random.default_rng(seed), sample.SPOT, []
    variance, kappa, theta, sigma, rho = (
        np.array(sample.PARAMETERS[name]) for name in ("v0", "kappa", "theta", "sigma", "rho")
    )
    for offset in range(7 * weeks):
        date = sample.DATE + datetime.timedelta(offset)
        if date.weekday() in (2, 3):
            model = model_from_dict(sample.PARAMETERS | {"v0": variance})
            days.append(sample.sample_quotes(model, date=date, spot=round(spot, 2), seed=seed))
        own, other = np.sqrt(variance * _DAY) * random.standard_normal((2, 2))
        drift = (sample.RATE - sample.DIVIDEND_YIELD - variance.sum() / 2) * _DAY
        spot *= float(np.exp(drift + np.sum(rho * own + np.sqrt(1 - rho**2) * other)))
        variance = abs(variance + kappa * (theta - variance) * _DAY + sigma * own)
    return pd.concat(days, ignore_index=True)


if __name__ == "__main__":
    text = synthetic_panel().to_csv(index=False, lineterminator="\n", float_format="%.10g")
    with atomic_path(PATH) as scratch:
        scratch.write_bytes(gzip.compress(text.encode(), mtime=0))
