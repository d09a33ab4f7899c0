"""Padding arrays to a few standard sizes, since every new shape has to be compiled."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Tree = TypeVar("Tree")


def next_power(count: float, base: int = 2) -> int:
    """The least power of `base` that is at least `count`."""
    power = 1
    while power < count:
        power *= base
    return power


def padded(tree: Tree, size: int, fill: float | None = None) -> Tree:
    """Every array with its first axis extended to `size`, by `fill` or else by copies of its last row."""

    def pad(array: np.ndarray | jax.Array) -> np.ndarray | jax.Array:
        if len(array) == size:
            return array
        last = array[-1] if fill is None else np.asarray(fill, array.dtype)
        if isinstance(array, jax.Array):
            return jnp.concatenate([array, jnp.broadcast_to(last, (size - len(array), *array.shape[1:]))])
        whole = np.empty((size, *array.shape[1:]), array.dtype)  # a fit pads a hundred small arrays
        whole[: len(array)], whole[len(array) :] = array, last
        return whole

    return jax.tree.map(pad, tree)


def blocked(tree: Tree, rows: int, fill: float | None = None) -> Tree:
    """Every array as (block, `rows`, ...), with the last block padded."""
    count = len(jax.tree.leaves(tree)[0])
    whole = padded(tree, count + -count % rows, fill)
    return jax.tree.map(lambda array: array.reshape(len(array) // rows, rows, *array.shape[1:]), whole)


def taken(tree: Tree, index: int | slice | list[int] | np.ndarray | jax.Array) -> Tree:
    """These rows of every array."""
    return jax.tree.map(lambda array: array[index], tree)


def joined(*trees: Tree) -> Tree:
    """The rows of each tree's NumPy arrays, one tree after another."""
    return trees[0] if len(trees) == 1 else jax.tree.map(lambda *arrays: np.concatenate(arrays), *trees)
