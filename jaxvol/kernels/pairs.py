"""Complex arrays as real pairs, whose arithmetic XLA's CPU backend vectorises."""

from dataclasses import dataclass
from typing import Any

import jax


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pair:
    """re + i·im. The right operand of +, − and * is a pair or a real array."""

    re: Any
    im: Any

    def __add__(self, other: Any) -> "Pair":
        if isinstance(other, Pair):
            return Pair(self.re + other.re, self.im + other.im)
        return Pair(self.re + other, self.im)

    def __sub__(self, other: Any) -> "Pair":
        if isinstance(other, Pair):
            return Pair(self.re - other.re, self.im - other.im)
        return Pair(self.re - other, self.im)

    def __mul__(self, other: Any) -> "Pair":
        if isinstance(other, Pair):
            return Pair(self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re)
        return Pair(self.re * other, self.im * other)

    def reciprocal(self) -> "Pair":
        # Two divisions, since XLA would repeat a product's whole ancestry in every loop that uses it.
        square = self.re * self.re + self.im * self.im
        return Pair(self.re / square, -self.im / square)
