"""Doing tasks, here or on a worker."""

import contextlib
import dataclasses
import platform
import time
from collections.abc import Iterator, Sequence

import jax
import numpy as np

import jaxvol
from jaxvol.calibration.record import FitRecord, json_ready
from jaxvol.calibration.request import Request, earlier_model
from jaxvol.calibration.shared import fit_shared
from jaxvol.calibration.single import fit_chain, update_state
from jaxvol.errors import InputError
from jaxvol.market.chain import Chain
from jaxvol.models import model_from_dict
from jaxvol.models.base import Model
from jaxvol.runtime.side_by_side import stream, together
from jaxvol.studies.own_models import unpack
from jaxvol.studies.scores import price_quotes, score, score_cells
from jaxvol.studies.tasks import Record, Task, accident


def perform(groups: Sequence[list[Task]], *, on_one_core: bool = False) -> Iterator[tuple[Task, Record]]:
    """Each task with its fit and scores, or the reason that there is none. They run as `calibrate_many`'s do."""
    results = map(_attempt, groups) if on_one_core else stream(_attempt, groups)
    for group, records in zip(groups, results, strict=True):
        yield from zip(group, records, strict=True)


def _attempt(group: list[Task]) -> list[Record]:
    started = time.perf_counter()
    try:
        if code := group[0].model_code:
            unpack(code)
        requests = [_request(task) for task in group]
        fits = fit_shared(requests) if group[0].structure == "shared" else together(fit_chain, requests)
        records = together(lambda pair: _scored(*pair), zip(group, fits, strict=True))
    except InputError as error:
        records = [{"error": str(error)}] * len(group)
    except Exception as error:  # one fit must not end the study
        return [accident(error)] * len(group)
    versions = {
        "jaxvol": jaxvol.__version__,
        "jax": jax.__version__,
        "numpy": np.__version__,
        "python": platform.python_version(),
    }
    seconds = (time.perf_counter() - started) / len(group)
    return [json_ready(record | {"versions": versions, "seconds": seconds}) for record in records]


def _request(task: Task) -> Request:
    chain = task.wider_chain or task.chain
    return Request(chain, task.model, task.options, _weights(task, chain), prior=task.prior)


def _weights(task: Task, chain: Chain) -> np.ndarray | None:
    return (
        (chain.quotes["weight"] / chain.quotes["price"]).to_numpy()
        if task.weights == "inverse-price"
        else None
    )


def _scored(task: Task, fit: FitRecord | InputError) -> Record:
    if isinstance(fit, InputError):
        return {"error": str(fit)}
    fitted = price_quotes(fit.model, task.chain) if task.wider_chain else fit.quotes
    record: Record = {"fit": fit.to_dict(), "scores": {"in_sample": score(fitted)}}
    record["cells"] = {"in_sample": score_cells(fitted)}
    if task.test_chain is None:
        return record
    if task.test_p1 is not None:
        settings = fit.settings | {"fixed": fit.settings["fixed"] | {"p1": task.test_p1}}
        fit = dataclasses.replace(fit, model=fit.model.replace(p1=task.test_p1), settings=settings)
    model = earlier_model("fit", fit, task.test_chain.date)
    if task.state_chain is not None:
        # If no refitted state can price the next day, score the unchanged model and count its unpriced
        # quotes.
        with contextlib.suppress(InputError):
            model = update_state(fit, task.state_chain, _weights(task, task.state_chain)).model
        record["test_model"] = model.to_dict()
    tested = price_quotes(model, task.test_chain)
    record["scores"]["out_of_sample"], record["cells"]["out_of_sample"] = score(tested), score_cells(tested)
    return record


def cells_of(task: Task, record: Record) -> Record:
    """A fit's scores by maturity and moneyness. Records up to 0.3.0 lack them, so their models are priced again."""
    if "cells" in record:
        return record["cells"]

    def as_then(model: Model, chain: Chain) -> Record:
        """Score as releases up to 0.3.0 priced: each option escrows the dividends to its own expiry."""
        return score_cells(price_quotes(model, dataclasses.replace(chain, cash_until=None)))

    cells = {"in_sample": as_then(model_from_dict(record["fit"]["model"]), task.chain)}
    if task.test_chain is not None:
        model: Model = earlier_model("fit", record["fit"], task.test_chain.date)
        model = model if task.test_p1 is None else model.replace(p1=task.test_p1)
        model = model_from_dict(record["test_model"]) if "test_model" in record else model
        cells["out_of_sample"] = as_then(model, task.test_chain)
    return cells
