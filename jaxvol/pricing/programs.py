"""How every pricer, swap and simulator is compiled."""

from collections.abc import Callable
from typing import Any

import jax

from jaxvol.models.base import Model
from jaxvol.pricing.arguments import is_traced
from jaxvol.runtime.compiled import Program


class ModelProgram:
    """`function(static, model, *arrays)`: a cached `Program`, or part of the caller's own if anything is traced.

    The text of `static` names the stored program, so it holds plain values and no functions.
    """

    def __init__(self, function: Callable[..., Any], *, runs_briefly: bool = False) -> None:
        def run(key: tuple[Any, ...], *arguments: Any) -> Any:
            return function(key[0], *arguments)

        run.__name__ = function.__name__
        self._traceable, self._program = (
            jax.jit(function, static_argnums=0),
            Program(run, runs_briefly=runs_briefly),
        )

    def __call__(self, static: Any, model: Model, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten((model, arguments))
        if any(map(is_traced, leaves)):
            return self._traceable(static, model, *arguments)
        return self._program((static, type(model), structure), model, *arguments)  # static fields included
