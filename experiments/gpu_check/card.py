"""An A100 that is not there. Programs get a GPU's shapes and are compiled for it, but run on the CPU."""

import contextlib
import functools
import hashlib
import re
import types
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental import topologies
from jax.stages import Compiled

from experiments.gpu_check.kernels import LOOP, Counts, count
from jaxvol.models.transforms import pde, time_integral
from jaxvol.numerics.kernels import resolvents
from jaxvol.runtime.compiled import Program
from jaxvol.runtime.devices import gpu_forms
from jaxvol.runtime.executables import memory_of
from jaxvol.runtime.shapes import joined

_A100 = """
gpu_device_info { threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
shared_memory_per_core: 167936 threads_per_core_limit: 2048 core_count: 108 fpus_per_core: 64
block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535 memory_bandwidth: 2039000000000
l2_cache_size: 41943040 clock_rate_ghz: 1.41 device_memory_size: 79050250240 shared_memory_per_block_optin: 166912
cuda_compute_capability { major: 8 } registers_per_core_limit: 65536 registers_per_block_limit: 65536 }
platform_name: "CUDA" dnn_version_info { major: 9 minor: 8 } device_description_str: "A100 80GB"
"""
# Machine code is made after the kernels are chosen, so these save time and change no count.
_HASTY_CUDA: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_gpu_disable_gpuasm_optimizations": True,
}
_HASTY_CPU = {"xla_backend_optimization_level": 1}
_ON_CPU = jax.make_user_context(False)  # keeps JAX from reusing what it traced for the card


@dataclass
class Tally:
    calls: int = 0
    counts: Counts = field(default_factory=Counts)
    memory: int = 0


class NotRun(BaseException):
    """Ends work that is only to be compiled."""


_while_loop = lax.while_loop


def _name(advance: Callable[[Any], Any]) -> str:
    """Of a loop, after the function that it is written in."""
    return re.sub(r"\W.*", "", getattr(advance, "__qualname__", ""))


def _named_loop(goes_on: Callable[[Any], Any], advance: Callable[[Any], Any], first: Any) -> Any:
    with jax.named_scope(LOOP + _name(advance)):
        return _while_loop(goes_on, advance, first)


class Card:
    def __init__(self) -> None:
        topology = topologies.get_topology_desc("a100", "cuda", target_config=_A100, topology="1x1x1")
        self._sharding = jax.sharding.SingleDeviceSharding(topology.devices[0])
        self._compiled: dict[Any, tuple[str, Compiled]] = {}
        self._on_cpu: dict[Any, Callable[..., Any]] = {}
        self._trips: dict[str, int] = {}

    @contextlib.contextmanager
    def counting(self, *, run: bool = True) -> Iterator[Tally]:
        """Tally the programs that the block calls. Unless they `run`, the first one ends it."""
        tally = Tally()

        def executable(program: Program, signature: Any, arguments: tuple[Any, ...]) -> Any:
            """What a call on concrete arguments runs. One on traced arguments is part of its caller."""
            text, compiled = self._compile(program, signature.static, arguments)

            def call(*arguments: Any) -> Any:
                tally.memory = max(tally.memory, memory_of(compiled) or 0)
                if not run:
                    raise NotRun
                result = self._run(program, signature.static, arguments)
                tally.calls, tally.counts = tally.calls + 1, tally.counts.plus(count(text, self._trips))
                return result

            call.memory_analysis = compiled.memory_analysis  # type: ignore[attr-defined]
            return call

        with (
            mock.patch.multiple(Program, _executable=executable, prepare=mock.DEFAULT),
            gpu_forms(True),
            contextlib.suppress(NotRun),
        ):
            yield tally

    def _compile(self, program: Program, static: Any, arguments: tuple[Any, ...]) -> tuple[str, Compiled]:
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x), sharding=self._sharding),
            arguments,
        )
        if (
            key := (program, static, jax.tree.structure(shapes), *jax.tree.leaves(shapes))
        ) not in self._compiled:
            with mock.patch.object(lax, "while_loop", _named_loop):
                compiled = (
                    jax.jit(functools.partial(program._trace, static)).lower(*shapes).compile(_HASTY_CUDA)
                )
            self._compiled[key] = compiled.as_text() or "", compiled
        return self._compiled[key]

    def _run(self, program: Program, static: Any, arguments: tuple[Any, ...]) -> Any:
        """On the CPU, noting the most trips of each loop whose count depends on the data."""

        def counted(goes_on: Callable[[Any], Any], advance: Callable[[Any], Any], first: Any) -> Any:
            def record(trips: Any) -> None:
                self._trips[_name(advance)] = max(int(trips), self._trips.get(_name(advance), 0))

            @jax.custom_batching.custom_vmap
            def note(trips: Any) -> None:
                jax.debug.callback(record, trips)

            note.def_vmap(lambda _, __, trips: (note(trips.max()), None))
            last, trips = _while_loop(
                lambda pair: goes_on(pair[0]),
                lambda pair: (advance(pair[0]), pair[1] + 1),
                (first, jnp.int32(0)),
            )
            note(trips)
            return last

        self._trips.clear()
        function = self._on_cpu.setdefault(
            (program, static),
            jax.jit(functools.partial(program._trace, static), compiler_options=_HASTY_CPU),
        )
        with mock.patch.object(lax, "while_loop", counted), _with_a_cpu_s_transforms():
            is_batch = program.function.__name__.startswith("wide_")
            result = jax.block_until_ready(
                _item_by_item(function, *arguments) if is_batch else function(*arguments)
            )
        jax.effects_barrier()
        return result


@contextlib.contextmanager
def _with_a_cpu_s_transforms() -> Iterator[None]:
    """They give the same values in many times less arithmetic, and have no loop whose trips must be counted."""
    sequential = types.SimpleNamespace(value=False)
    with (
        _ON_CPU(True),
        mock.patch.object(resolvents, "few_steps", sequential),
        mock.patch.object(time_integral, "few_steps", sequential),
        mock.patch.object(pde, "is_cpu", lambda: True),
    ):
        yield


def _item_by_item(function: Callable[..., Any], shared: Any, batch: Any) -> Any:
    """A batch (group, item), one item at a time. Padding repeats an item, so it costs nothing."""
    groups, items = jax.tree.leaves(batch)[0].shape[:2]
    done: dict[tuple[bytes, ...], Any] = {}

    def one(group: int, item: int) -> Any:
        own = (
            jax.tree.map(lambda x: x[group, None], shared),
            jax.tree.map(lambda x: x[group, item][None, None], batch),
        )
        if (key := tuple(hashlib.sha256(x.tobytes()).digest() for x in jax.tree.leaves(own))) not in done:
            done[key] = function(*own)
        return done[key]

    results = joined(*(one(group, item) for group in range(groups) for item in range(items)))
    return jax.tree.map(lambda x: x.reshape(groups, items, *x.shape[2:]), results)
