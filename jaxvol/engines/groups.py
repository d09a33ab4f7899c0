"""Cutting a batch of contracts into groups that share their dates and rates, as a grid or a set of paths needs."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxvol.engines.job import Estimate, Job
from jaxvol.engines.markets import flat_curve
from jaxvol.inputs.arguments import any_traced, namespace
from jaxvol.inputs.contract import terms_of, unchecked
from jaxvol.inputs.curve import moved_curve
from jaxvol.runtime.shapes import next_power

#: The spot and the terms that may differ within a group; and the times and rates, which may not.
_Parts = tuple[tuple[Any, dict[str, Any]], tuple[dict[str, Any], tuple[Any, ...]]]


def groups(job: Job) -> list[tuple[np.ndarray, Job]]:
    """Each group, with the places of its contracts in the flattened batch. The dates and rates must be concrete.

    A contract with a missing date or rate is in no group.
    """
    own, shared = _flattened(job)
    table = np.stack(jax.tree.leaves(shared), 1) if jax.tree.leaves(shared) else np.zeros((job.size, 1))
    known = np.flatnonzero(np.isfinite(table).all(1))
    _, first, index = np.unique(table[known], axis=0, return_index=True, return_inverse=True)
    members = np.split(
        known[np.argsort(index.ravel(), kind="stable")], np.cumsum(np.bincount(index.ravel()))[:-1]
    )
    return [
        (rows, _joined(job, (_taken(own, rows), _taken(shared, known[row]))))
        for rows, row in zip(members, first, strict=False)
    ]


def in_groups(price: Callable[[Job], Estimate], job: Job) -> Estimate:
    """`price` of each group, put together in the shape of the batch."""
    own, shared = _parts(job)
    is_single = all(x.size == 1 for x in jax.tree.leaves(shared))
    if is_single and (any_traced(shared) or all(np.isfinite(x) for x in jax.tree.leaves(shared))):
        result = price(_joined(job, (own, jax.tree.map(lambda x: x.reshape(()), shared))))
        return jax.tree.map(
            lambda x: x if x.shape == job.shape else namespace(x).broadcast_to(x, job.shape), result
        )
    if any_traced(shared):  # which cannot be compared, so each contract is priced alone
        result = lax.map(lambda parts: price(_joined(job, parts)), _flattened(job))
        return jax.tree.map(lambda x: x.reshape(job.shape), result)
    places, results, start = np.full(job.size, -1), [], 0
    for rows, group in groups(job):
        places[rows], start = start + np.arange(len(rows)), start + len(rows)
        results.append(price(group))
    if not results:
        return Estimate(*[np.full(job.shape, np.nan)] * 3)  # type: ignore[arg-type]
    xp = namespace(results)
    missing = np.where(places < 0, np.nan, 1).astype(job.spot.dtype)

    def gathered(*parts: Any) -> Any:
        whole = xp.concatenate([xp.asarray(x) for x in parts])[places]
        return (whole * missing if whole.dtype.kind == "f" else whole).reshape(job.shape)

    return jax.tree.map(gathered, *results)


def padded(price: Callable[[Job], Estimate], job: Job) -> Estimate:
    """`price` of a group, with the count of its contracts rounded up so that groups share compiled code."""
    if len(job.shape) != 1 or not job.size:
        return price(job)
    rows = np.minimum(np.arange(next_power(job.size)), job.size - 1)
    result = price(_joined(job, (_taken(_flattened(job)[0], rows), _parts(job)[1])))
    return jax.tree.map(lambda x: namespace(x).broadcast_to(x, rows.shape)[: job.size], result)


def pieces(
    job: Job, weights: np.ndarray, size: int, is_group: bool = True
) -> Iterator[tuple[Job, np.ndarray]]:
    """The flattened batch and its `weights`, in pieces of one `size`. The last is filled with copies of no weight.

    A group keeps its dates as they are. Otherwise each contract gets its own.
    """
    (own, shared), count = _flattened(job), job.size
    for start in range(0, count, size):
        places = np.arange(start, start + size)
        rows = np.minimum(places, count - 1)
        (spot, terms), (times, rates) = (
            _taken(own, rows),
            _parts(job)[1] if is_group else _taken(shared, rows),
        )
        piece = job.replace(contract=unchecked(job.contract, **terms, **times), spot=spot, rates=rates)
        curve = job.curve and moved_curve(job.curve, spot)
        yield piece.replace(curve=curve), np.where(places < count, np.ravel(weights)[rows], 0.0)


def _parts(job: Job) -> _Parts:
    return (job.spot, terms_of(job.contract, "level", "number", "flag")), (
        terms_of(job.contract, "time"),
        job.rates,
    )


def _flattened(job: Job) -> _Parts:
    return jax.tree.map(lambda x: namespace(x).broadcast_to(x, job.shape).ravel(), _parts(job))


def _taken(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda x: namespace(x).asarray(x[rows]), tree)


def _joined(job: Job, parts: _Parts) -> Job:
    (spot, terms), (times, rates) = parts
    curve = flat_curve(spot, rates) if job.curve is None else moved_curve(job.curve, spot)
    return job.replace(contract=unchecked(job.contract, **terms, **times), spot=spot, curve=curve, rates=())
