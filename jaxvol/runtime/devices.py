"""Choosing the devices to compute on, and sharding a batch over them."""

import contextlib
import os
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxvol.errors import InputError
from jaxvol.runtime.process import refuse_after_fork
from jaxvol.runtime.shapes import padded

_chosen: tuple[jax.Device, ...] | None = None

#: Code traced inside `with few_steps(True):` takes more arithmetic and memory for fewer sequential steps.
#: That suits a fit on a GPU, whose batches are too small to fill the card. A large batch of prices is not.
few_steps = jax.make_user_context(False)

#: Inside `with gpu_forms(True):`, or everywhere with JAXVOL_GPU_FORMS=1, a CPU runs the algorithms and the batch
#: sizes that a GPU gets. They are slower there, and give the same results, so they can be tested without a card.
gpu_forms = jax.make_user_context(os.environ.get("JAXVOL_GPU_FORMS", "0") not in ("", "0"))


def find_devices(name: str) -> tuple[jax.Device, ...]:
    """The local devices that "cpu", "gpu" (or "cuda") or "gpu:1" names. There is no fall-back."""
    match = re.fullmatch(r"(cpu|gpu|cuda)(?::(\d+))?", str(name).strip().lower())
    if not match:
        raise InputError(f'Unknown device {name!r}. Use "cpu" or "gpu", or one of several as in "gpu:0".')
    platform, index = match.groups()
    try:
        devices = tuple(jax.local_devices(backend=platform))
    except RuntimeError:
        remedy = (
            "Unset JAX_PLATFORMS."
            if platform == "cpu"
            else 'Install jaxvol\'s `cuda` extra and check the driver with nvidia-smi, or use the device "cpu".'
        )
        raise InputError(f"JAX sees no {'CPU' if platform == 'cpu' else 'GPU'} here. {remedy}") from None
    if index is not None and int(index) >= len(devices):
        raise InputError(f"There is no device {name!r}: JAX sees {len(devices)}, numbered from 0.")
    return devices if index is None else (devices[int(index)],)


def use_device(name: str) -> contextlib.AbstractContextManager[Any]:
    """Compute on the CPU, on every GPU or on one of them, from now on and in every thread.

    Args:
        name: "cpu", "gpu", or one device such as "gpu:1".

    Returns:
        A context manager. In a `with` statement, the earlier choice returns at the end of the block.

    Raises:
        InputError: If there is no such device. There is no fall-back.

    Example:
        >>> import jaxvol
        >>> with jaxvol.use_device("cpu"):
        ...     value = jaxvol.price(jaxvol.BlackScholes(sigma=0.2), spot=100, strike=100, maturity=1)
        >>> print(f"{value:.2f} {value.device.platform}")
        7.97 cpu
    """
    devices, undo = find_devices(name), contextlib.ExitStack()
    undo.callback(_choose, _chosen, jax.default_device.get_global())
    _choose(devices, devices[0])
    if (
        jax.default_device.value != devices[0]
    ):  # the caller's `jax.default_device` block hides the global value
        undo.enter_context(jax.default_device(devices[0]))
    return undo


def _choose(devices: tuple[jax.Device, ...] | None, default: jax.Device | str | None) -> None:
    global _chosen
    _chosen = devices
    jax.config.update("jax_default_device", default)


def active_devices() -> tuple[jax.Device, ...]:
    """The devices that batches shard over: those chosen, or else all of JAX's default kind."""
    refuse_after_fork()
    default = jax.default_device.value
    if _chosen is not None and default == _chosen[0]:
        return _chosen
    if default is None or isinstance(default, str):
        return tuple(jax.local_devices(backend=default))
    return (default,)


def is_cpu() -> bool:
    """Whether to use the forms that suit a CPU. Code that differs on a GPU must ask this, and never the platform."""
    return active_devices()[0].platform == "cpu" and not gpu_forms.value


def sharded(
    function: Callable[[Any, Any], Any], devices: tuple[jax.Device, ...]
) -> Callable[[Any, Any], Any]:
    """`function(shared, batch)`, with the batch's and the result's leading axis split over `devices`."""
    if len(devices) == 1:
        return function
    split, mesh = PartitionSpec("batch"), Mesh(np.array(devices), ("batch",))
    mapped = jax.shard_map(
        function, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )

    def on_devices(shared: Any, batch: Any) -> Any:
        count = len(jax.tree.leaves(batch)[0])
        whole = padded(batch, count + -count % len(devices))
        return jax.tree.map(lambda x: x[:count], mapped(shared, whole))

    return on_devices
