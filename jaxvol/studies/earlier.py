"""Finding the fits that another release stored for a study's tasks.

Such a record's name differs from the task's: it holds the version, and may lack settings that came later. Up to
0.2.0 it also hashed every bit of the quotes' forwards and vols, whose last bits differ between processors.
"""

import json
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import jaxvol
from jaxvol.chain_pricer import chain_contracts
from jaxvol.errors import InputError
from jaxvol.market import Chain
from jaxvol.studies.days import quotes_hash
from jaxvol.studies.scores import score
from jaxvol.studies.tasks import Record, Task, short_hash, without_unset

_HASHES = ("data_hash", "test_data_hash", "state_data_hash")
_PRICE_MEASURES = ("quotes", "mse", "mae", "rae", "rse")


def earlier_files(tasks: Sequence[Task], stored: Mapping[str, Record]) -> dict[str, str]:
    """Map each task's key to the name, among `stored`, of an earlier fit that can stand for it.

    If several can, the last one is taken.
    """
    by_question = defaultdict(list)
    for name, record in stored.items():
        by_question[_question(record["inputs"])].append(name)
    found: dict[str, str] = {}
    shared: dict[str | None, list[tuple[Task, dict[str, str]]]] = defaultdict(list)
    for task in tasks:
        names = [name for name in by_question[_question(task.inputs)] if _has_same_quotes(stored[name], task)]
        # A record up to 0.3.0, which has no "cells", did not hash these extras. It is reused all the same.
        names = [
            name
            for name in names
            if "cells" not in stored[name] or stored[name]["inputs"].get("extra_hash") == task.extra_hash
        ]
        by_context = {stored[name]["inputs"].get("context"): name for name in names}
        if task.structure == "shared":
            shared[task.context].append((task, by_context))
            continue
        contexts = [task.context]
        if task.follows in found:  # with a prior, it must have followed the very fit found for the day before
            before = stored[found[task.follows]]["inputs"]
            contexts.append(short_hash([before["context"], _unlinked(before)]))
        for context in filter(by_context.__contains__, contexts):
            found[task.key] = by_context[context]
    for own_context, days in shared.items():
        for context in set.intersection(*(set(by_context) for _, by_context in days)):
            files = {task.key: by_context[context] for task, by_context in days}
            if context in (
                own_context,
                short_hash([_unlinked(stored[name]["inputs"]) for name in files.values()]),
            ):
                found |= files
    return found


def _question(inputs: dict[str, Any]) -> str:
    """What a task asks, apart from its quotes and the other days that it depends on."""
    ignored = dict.fromkeys((*_HASHES, "hash_dtype", "context", "version", "extra_hash"))
    return json.dumps(without_unset(inputs | ignored), sort_keys=True)


def _unlinked(inputs: dict[str, Any]) -> dict[str, Any]:
    """A record's inputs as 0.2.0 hashed them into another's context."""
    return inputs | {"version": None, "context": None}


def _has_same_quotes(record: Record, task: Task) -> bool:
    inputs, chains = record["inputs"], (task.chain, task.test_chain, task.state_chain)
    if "hash_dtype" in inputs:
        return all(inputs[name] == task.inputs[name] for name in _HASHES)
    fitted, tested, state = (
        inputs.get(name) == (chain and quotes_hash(chain, "<f8"))
        for name, chain in zip(_HASHES, chains, strict=True)
    )
    if fitted and tested:
        return state  # no score shows whether the quotes that refitted the state have changed
    try:
        return _scores_as_stored(record, task)
    except (InputError, LookupError, TypeError):  # a damaged record
        return False


def _scores_as_stored(record: Record, task: Task) -> bool:
    """Whether the stored model has its stored errors on the task's quotes, which shows that they are the same."""
    scores, model = record["scores"], record["fit"]["model"]
    # Scores say nothing of weights, so neither the fit nor the task may have any.
    plain_loss = scores["in_sample"]["all"]["mse" if task.options.loss == "price" else "iv_mse"]
    chains = [chain for chain in (task.chain, task.state_chain) if chain]
    if not math.isclose(record["fit"]["metrics"]["loss"], plain_loss) or any(
        np.ptp(chain.quotes["weight"]) for chain in chains
    ):
        return False
    tested = record.get("test_model") or model | ({} if task.test_p1 is None else {"p1": task.test_p1})
    return _is_scored(model, task.chain, scores["in_sample"]) and (
        task.test_chain is None or _is_scored(tested, task.test_chain, scores["out_of_sample"])
    )


def _is_scored(model: dict[str, Any], chain: Chain, stored: Record) -> bool:
    prices = jaxvol.price(jaxvol.model_from_dict(model), **chain_contracts(chain))
    found = score(chain.quotes.assign(model_price=np.asarray(prices), model_iv=0.0))
    then, now = (
        np.array([[scores[bucket][name] for name in _PRICE_MEASURES] for bucket in found], float)
        for scores in (stored, found)
    )
    return np.allclose(now, then, rtol=1e-7, atol=0, equal_nan=True)
