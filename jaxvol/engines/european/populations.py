"""European options under one model, or under each of a population: a model whose parameters have leading axes.

A population is priced in blocks of parameter sets, and each set shares one transform among the strikes of a
maturity. That is quick, but its error is a fraction of the forward, which swamps the tiniest prices. So a caller
may name the results that are in doubt, and only those are gathered from the block and priced again, one by one.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.engines.european.by_maturity import in_blocks, method_bytes, rows_per_block, tight_rows
from jaxvol.engines.european.missing import checked_missing, is_given, or_nan, standing_in, with_zero_slopes
from jaxvol.engines.grid.marginals import Marginals, marginals_of
from jaxvol.inputs.arguments import any_traced, namespace, real_array
from jaxvol.inputs.vanillas import Europeans
from jaxvol.models.base import Model
from jaxvol.models.local_vol import has_surface
from jaxvol.runtime.blocks import fill_by_blocks, host_array, map_by_blocks, to_devices
from jaxvol.runtime.compiled import Program, is_inside_a_mesh
from jaxvol.runtime.devices import active_devices, is_cpu, sharded
from jaxvol.runtime.memory import items_that_fit
from jaxvol.runtime.shapes import blocked, next_power, taken

#: Values, their errors and their status.
Results = tuple[Array, Array, Array]
#: `kernel(model, rows, method)`. It leaves in place the values that their status refuses.
Kernel = Callable[[Any, Europeans, str], Results]

_CPU_REPRICED, _GPU_REPRICED = 16, 1024  # contracts at a time, at the least
_GPU_ROUNDS = 32  # in which a whole block would be priced again; one is usually enough
_CONTRACT_BYTES = 2**10


class Repricing(NamedTuple):
    """The results that `is_doubtful` picks are priced again by `method`."""

    is_doubtful: Callable[[Results, Europeans], Array]
    method: str


class Task(NamedTuple):
    """What to compute for each parameter set. `outputs` is 1 for the values alone, or 3 for all the `Results`."""

    kernel: Kernel
    method: str
    outputs: int
    repricing: Repricing | None = None


def takes_blocks(model: object, contracts: Europeans, missing: Any = None) -> bool:
    """Whether this is work for `for_population`. One model is, if `missing` may have to reach its derivatives."""
    if not isinstance(model, Model):
        return False
    return bool(model.population_shape()) or (missing is not None and any_traced(model, contracts))


def flattened(models: Model) -> Model:
    """A population with one leading axis on every leaf."""
    shape, (paths, structure), leaves = models.population_shape(), jax.tree.flatten_with_path(models), []
    for (path, leaf), own in zip(paths, models.leaf_shapes(), strict=True):
        leaf = real_array(path[-1].name, leaf)
        leaves.append(namespace(leaf).broadcast_to(leaf, shape + own).reshape(math.prod(shape), *own))
    return jax.tree.unflatten(structure, leaves)


def _masked(kernel: Kernel, model: Model | Marginals, rows: Europeans, method: str) -> Results:
    """The kernel's results, in which a value that is refused is NaN, and has a derivative of 0."""

    def selected(model: Model | Marginals, rows: Europeans) -> Results:
        value, error, status = kernel(model, rows, method)
        return jnp.where(is_given(status), value, jnp.nan), error, status

    if isinstance(model, Marginals):  # too many numbers for forward mode, and a grid gives no NaN of its own
        return selected(model, rows)
    value, error, status = with_zero_slopes(selected, model, rows)
    return value, error, status.astype(jnp.int32)


def for_population(task: Task, model: Model, contracts: Europeans, missing: Any = None) -> list[Array]:
    """The task's outputs, each with the population's axes and then the contracts'."""
    own = np.broadcast_shapes(*(field.shape for field in contracts))
    shape, models, count = (
        model.population_shape() + own,
        flattened(model),
        math.prod(model.population_shape()),
    )
    missing, dtypes = checked_missing(missing, shape), [contracts.strike.dtype] * 2 + [np.int32]
    if math.prod(shape) == 0:
        return [jnp.zeros(shape, dtype) for dtype in dtypes[: task.outputs]]
    rows, slot = tight_rows(contracts, own)
    size = _sets_per_block(models, rows, task.method)

    if any_traced(models, rows, missing) or is_inside_a_mesh():
        found = _in_one_program((task, missing is not None, size), models, rows, slot)
        values, *rest = (each.reshape(shape) for each in found)
        return [standing_in(missing, values), *rest]

    devices = active_devices()
    size = min(size, next_power(count / len(devices), 4))
    results = [host_array(shape, dtype) for dtype in dtypes[: task.outputs]]
    flat = [each.reshape(count, -1) for each in results]
    fill_by_blocks(flat, lambda block: _one_block((task, devices), (rows, slot), block), models, size)
    if missing is not None:
        np.copyto(results[0], missing, where=np.isnan(results[0]))
    return [to_devices(each) for each in results]


def _sets_per_block(models: Model, rows: Europeans, method: str) -> int:
    """On a CPU, as many as stay in its cache. A numerical transform or a grid fills that with one."""
    if is_cpu() and (has_surface(models) or models.is_costly()):
        return 1
    (count, width), each = rows.strike.shape, method_bytes(models, method, rows.strike.shape[1])
    most = max(1, rows_per_block(width, each) // count)
    return items_that_fit(count * (each + width * _CONTRACT_BYTES), most)


@Program
def _one_block(static: tuple[Task, tuple[jax.Device, ...]], shared: Any, models: Model) -> list[Array]:
    task, devices = static
    return sharded(lambda shared, models: _block(task, False, models, *shared), devices)(shared, models)


@Program
def _in_one_program(
    static: tuple[Task, bool, int], models: Model, rows: Europeans, slot: Array
) -> list[Array]:
    task, is_masked, size = static
    return map_by_blocks(lambda models: _block(task, is_masked, models, rows, slot), models, size)


def _block(task: Task, is_masked: bool, models: Model, rows: Europeans, slot: Array) -> list[Array]:
    """The outputs (set, contract). `slot` is each contract's flat position among the rows."""
    kernel = functools.partial(_masked, task.kernel) if is_masked else task.kernel
    count, each = len(jax.tree.leaves(models)[0]), method_bytes(models, task.method, rows.strike.shape[1])

    def one_set(model: Model) -> Results:
        law = marginals_of(model) if has_surface(model) else model
        return tuple(in_blocks(lambda block: kernel(law, block, task.method), rows, each))

    # One set is not mapped, since `vmap` turns a branch into a selection, which computes both sides.
    results = one_set(taken(models, 0)) if count == 1 else jax.vmap(one_set)(models)
    results = jax.tree.map(lambda x: x.reshape(count, -1)[:, slot], results)
    if task.repricing:
        contracts = jax.tree.map(lambda x: jnp.broadcast_to(x, rows.strike.shape).ravel()[slot], rows)
        results = _repriced(kernel, task.repricing, models, contracts, results)
    values, error, status = results
    return [values if is_masked else or_nan(values, status), error, status][: task.outputs]


def _repriced(
    kernel: Kernel, how: Repricing, models: Model, contracts: Europeans, results: Results
) -> Results:
    """The results (set, contract), with the doubtful ones priced again.

    Those are moved to the front, and taken in rounds. The number of rounds is fixed, as reverse mode needs, and
    a round that holds none of them is skipped.
    """
    is_doubtful = how.is_doubtful(results, contracts)
    total, wanted = is_doubtful.size, is_doubtful.sum()
    size = min(total, _CPU_REPRICED if is_cpu() else max(_GPU_REPRICED, -(-total // _GPU_ROUNDS)))
    (order,) = jnp.nonzero(is_doubtful.ravel(), size=total, fill_value=is_doubtful.argmax())
    sets, which = jnp.divmod(blocked(order, size), is_doubtful.shape[1])

    def price(sets: Array, contracts: Europeans) -> Results:
        rows = jax.tree.map(lambda x: x.reshape(size, 1, 1), contracts)
        found = jax.vmap(lambda model, row: tuple(kernel(model, row, how.method)))(taken(models, sets), rows)
        return jax.tree.map(jnp.ravel, found)

    def skip(*_: Any) -> Results:
        return jax.tree.map(lambda x: jnp.zeros(size, x.dtype), results)

    is_needed = jnp.arange(0, total, size) < wanted
    again = lax.map(
        lambda one: lax.cond(one[0], price, skip, *one[1:]), (is_needed, sets, taken(contracts, which))
    )
    place = jnp.maximum(jnp.cumsum(is_doubtful) - 1, 0).reshape(is_doubtful.shape)
    return jax.tree.map(lambda new, old: jnp.where(is_doubtful, new.ravel()[place], old), again, results)
