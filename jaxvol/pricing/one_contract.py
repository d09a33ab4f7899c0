"""One plain contract and its model as a single array.

For one price, checking and arranging arrays and sending each to the device cost many times the integral.
Anything unusual is left to the general path, which also words the errors.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxvol.models.base import Model
from jaxvol.pricing.contracts import NO_RATE, Contracts
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.devices import is_cpu
from jaxvol.runtime.inline import in_this_thread

_PLAIN = frozenset((float, int, np.float64, type(NO_RATE)))
# XLA ends the process on code that it cannot make into one kernel, so only what is tested may ask for that.
_FITS_ONE_KERNEL = {f"jaxvol.models.{name}" for name in ("black_scholes", "heston", "bates", "double_heston")}
_UNTESTED_JAX = (0, 13)


def pack(model: Model, numbers: tuple[Any, ...], is_call: Any) -> tuple[Any, np.ndarray] | None:
    """The model's structure and all the values, or None. `numbers` are the first five fields of `Contracts`."""
    if not (_PLAIN.issuperset(map(type, numbers)) and type(is_call) is bool and isinstance(model, Model)):
        return None
    if model.is_costly() or model.can_rebound:
        return None  # the integral is then the cost, and compiling it again a large one
    spot, strike, maturity, rate, dividend_yield = numbers
    if not (spot > 0 and strike > 0 and maturity >= 0 and abs(rate) < 1 and abs(dividend_yield) < 1):
        return None
    leaves, structure = jax.tree.flatten(model)
    shapes, values = tuple(spec.shape for spec in model.parameters().values()), [*numbers, is_call]
    for leaf, shape in zip(leaves, shapes, strict=True):
        if type(leaf) in _PLAIN and not shape:
            values.append(leaf)
        elif type(leaf) is np.ndarray and leaf.shape == shape:
            values += leaf.ravel().tolist()
        else:
            return None
    return (structure, shapes), np.array(values, np.float64 if jax.enable_x64.value else np.float32)


def _unpack(layout: Any, values: Array) -> tuple[Model, Contracts]:
    """The model, and the contract as one row of one column."""
    (structure, shapes), count = layout, len(Contracts._fields)
    *numbers, is_call = values[:count].reshape(-1, 1, 1)
    ends = count + np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
    leaves = [
        values[start:end].reshape(shape)
        for start, end, shape in zip([count, *ends], ends, shapes, strict=False)
    ]
    return jax.tree.unflatten(structure, leaves), Contracts._make([*numbers, is_call > 0])


def fits_one_kernel(kind: type, method: str) -> bool:
    is_tested = kind.__module__ in _FITS_ONE_KERNEL and jax.__version_info__ < _UNTESTED_JAX
    return is_tested and method == "lewis" and is_cpu()


def program_for_one(kernel: Callable[[Model, Contracts, str], Any], **options: bool) -> Callable[..., Any]:
    """`kernel(model, rows, method)` as a function of the model, the method and what `pack` gave."""

    def run(static: tuple[str, type[Model], Any], values: Array) -> Any:
        method, kind, layout = static

        def one(values: Array) -> Any:
            return jax.tree.map(lambda result: result[0, 0], kernel(*_unpack(layout, values), method))

        return (_as_one_kernel(one) if fits_one_kernel(kind, method) else one)(values)

    run.__name__ = f"one{kernel.__name__}"
    program = Program(run, **options)

    def call(model: Model, method: str, packed: tuple[Any, np.ndarray]) -> Any:
        arguments = (method, type(model), packed[0]), packed[1]
        if fits_one_kernel(type(model), method):
            return in_this_thread(program, *arguments)
        return program(*arguments)

    return call


def _as_one_kernel(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """A CPU hands a program's kernels to other threads, and waking one takes longer than the whole price."""
    try:
        from jax.experimental.xla_metadata import xla_metadata_call  # type: ignore[attr-defined]
    except ImportError:  # its home in JAX 0.10
        from jax.experimental.scheduling_groups import xla_metadata_call  # type: ignore[no-redef]
    return xla_metadata_call(function, xla_cpu_small_call="true", inlineable="false")
