"""One plain contract and its model as a single array.

For one price, checking and arranging arrays and sending each to the device cost many times the integral.
Anything unusual is left to the general path, which also words the errors.
"""

import math

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxvol.inputs.arguments import LONGEST_MATURITY
from jaxvol.inputs.vanillas import NO_RATE, Contracts
from jaxvol.models.base import Model

#: A model's pytree structure, and the shapes of its leaves.
Layout = tuple[PyTreeDef, tuple[tuple[int, ...], ...]]
_PLAIN = frozenset((float, int, np.float64, type(NO_RATE)))


def pack(model: Model, numbers: tuple, is_call: object) -> tuple[Layout, np.ndarray] | None:
    """The model's layout and all the values, or None. `numbers` are the first five fields of `Contracts`."""
    if not (_PLAIN.issuperset(map(type, numbers)) and type(is_call) is bool and isinstance(model, Model)):
        return None
    if model.is_costly() or model.can_rebound:
        return None  # the integral is then the cost, and compiling it again a large one
    spot, strike, maturity, rate, dividend_yield = numbers
    has_usual_rates = abs(rate) < 1 and abs(dividend_yield) < 1
    if not (spot > 0 and strike > 0 and 0 <= maturity <= LONGEST_MATURITY and has_usual_rates):
        return None
    leaves, structure = jax.tree.flatten(model)
    shapes, values = tuple(model.leaf_shapes()), [*numbers, is_call]
    for leaf, shape in zip(leaves, shapes, strict=True):
        if type(leaf) in _PLAIN and not shape:
            values.append(leaf)
        elif type(leaf) is np.ndarray and leaf.shape == shape:
            values += leaf.ravel().tolist()
        else:
            return None
    return (structure, shapes), np.array(values, np.float64 if jax.enable_x64.value else np.float32)


def unpack(layout: Layout, values: Array) -> tuple[Model, Contracts]:
    """The model, and the contract as one row of one column."""
    (structure, shapes), count = layout, len(Contracts._fields)
    *numbers, is_call = values[:count].reshape(-1, 1, 1)
    ends = count + np.cumsum([math.prod(shape) for shape in shapes])
    leaves = [
        values[start:end].reshape(shape)
        for start, end, shape in zip([count, *ends], ends, shapes, strict=False)
    ]
    return jax.tree.unflatten(structure, leaves), Contracts._make([*numbers, is_call > 0])
