"""Doing tasks, here or on a worker."""

import platform
import time
from collections.abc import Iterator, Sequence

import jax
import numpy as np

import jaxvol
from jaxvol.calibration.fit import json_ready
from jaxvol.calibration.recipe import Request, fit_plan
from jaxvol.errors import InputError
from jaxvol.runtime.jobs import Plan, run_plans
from jaxvol.studies.scores import price_quotes, score
from jaxvol.studies.tasks import Record, Task, accident


def perform(tasks: Sequence[Task], *, on_one_core: bool = False) -> Iterator[tuple[Task, Record]]:
    """Each task with its fit and scores, or the reason that there is none. They run as `calibrate_many`'s do."""
    return run_plans(map(_attempt, tasks), on_one_core=on_one_core)


def _attempt(task: Task) -> Plan[tuple[Task, Record]]:
    started = time.perf_counter()
    try:
        record = yield from _fit_and_score(task)
    except InputError as error:
        record = {"error": str(error)}
    except Exception as error:  # one fit must not end the study
        return task, accident(error)
    versions = {
        "jaxvol": jaxvol.__version__,
        "jax": jax.__version__,
        "numpy": np.__version__,
        "python": platform.python_version(),
    }
    return task, json_ready(record | {"versions": versions, "seconds": time.perf_counter() - started})


def _fit_and_score(task: Task) -> Plan[Record]:
    quotes = task.chain.quotes
    weights = (quotes["weight"] / quotes["price"]).to_numpy() if task.weights == "inverse-price" else None
    fit = yield from fit_plan(Request(task.chain, task.model, task.options, weights))
    scores = {"in_sample": score(fit.quotes)}
    if task.test_chain is not None:
        model = fit.model if task.test_p1 is None else fit.model.replace(p1=task.test_p1)
        scores["out_of_sample"] = score((yield from price_quotes(model, task.test_chain)))
    return {"fit": fit.to_dict(), "scores": scores}
