"""Doing one task, here or on a worker."""

import dataclasses
import platform
import time

import jax
import numpy as np

import jaxvol
from jaxvol.calibration.calibrator import calibrate
from jaxvol.calibration.fit import json_ready
from jaxvol.errors import InputError
from jaxvol.studies.scores import price_quotes, score
from jaxvol.studies.tasks import Record, Task, accident


def perform(task: Task) -> Record:
    """The fit and its scores, or the reason that there is none."""
    started = time.perf_counter()
    try:
        record = _fit_and_score(task)
    except InputError as error:
        record = {"error": str(error)}
    except Exception as error:  # one fit must not end the study
        return accident(error)
    versions = {
        "jaxvol": jaxvol.__version__,
        "jax": jax.__version__,
        "numpy": np.__version__,
        "python": platform.python_version(),
    }
    return json_ready(record | {"versions": versions, "seconds": time.perf_counter() - started})


def _fit_and_score(task: Task) -> Record:
    quotes = task.chain.quotes
    weights = (quotes["weight"] / quotes["price"]).to_numpy() if task.weights == "inverse-price" else None
    fit = calibrate(task.chain, task.model, weights=weights, **dataclasses.asdict(task.options))
    scores = {"in_sample": score(fit.quotes)}
    if task.test_chain is not None:
        model = fit.model if task.test_p1 is None else fit.model.replace(p1=task.test_p1)
        scores["out_of_sample"] = score(price_quotes(model, task.test_chain))
    return {"fit": fit.to_dict(), "scores": scores}
