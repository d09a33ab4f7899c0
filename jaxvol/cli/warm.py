"""`jaxvol warm`."""

import os
import signal
import time
from typing import TYPE_CHECKING, Annotated

import typer

import jaxvol
from jaxvol.cli.common import DeviceOption, model_flag, on_device
from jaxvol.cli.terminal import print_line, progress
from jaxvol.errors import InputError, unknown_name
from jaxvol.runtime import cache
from jaxvol.runtime.process import share_card

if TYPE_CHECKING:
    from jaxvol.models.base import Model

_WORK = ("fit", "prices", "greeks")
_MOST_PROCESSES = 16  # each holds JAX and a compiler, which take about a gigabyte
_LARGE_ENTRY = 10**7  # bytes
# Maturities by strikes. Each stands for all the sizes that are padded to the same shape.
_SHAPES = {"prices": ((1, 16), (1, 128), (4, 16), (16, 16), (16, 128)), "greeks": ((1, 16), (4, 16))}


def warm(
    model: Annotated[
        list[str] | None,
        model_flag("A name from `jaxvol models`; heston by default. Repeatable."),
    ] = None,
    every_model: Annotated[bool, typer.Option("--all", help="Every model.")] = False,
    only: Annotated[
        list[str] | None, typer.Option("--only", metavar="WORK", help="fit, prices or greeks. Repeatable.")
    ] = None,
    device: DeviceOption = None,
) -> None:
    """Compile fits, prices and Greeks ahead of time, so that their first use need not wait."""
    if every_model and model:
        raise InputError("--all takes every model. Leave it out, or --model.")
    for work in set(only or ()) - set(_WORK):
        raise unknown_name("--only", work, _WORK)
    if (folder := cache.directory()) is None or not os.access(folder, os.W_OK):
        raise InputError(
            "The cache of compiled code is off, or cannot be written. "
            "Set JAXVOL_CACHE_DIR to a folder that only you can write to."
        )
    began = time.monotonic()
    share_card(1)  # the compilers inherit the setting, and their samples are too small to need a budget
    with progress("Starting JAX") as show, on_device(device):
        import multiprocessing
        from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed

        from jaxvol.models import model_names
        from jaxvol.models.named import NamedModel
        from jaxvol.runtime.jobs import cores

        asked = model_names() if every_model else [name.strip().lower() for name in model or ["heston"]]
        names = list(dict.fromkeys(NamedModel.of(name).name for name in asked))
        tasks = [(name, work) for work in _WORK if work in (only or _WORK) for name in names]
        # Processes, since tracing holds the interpreter's lock.
        count, context = min(cores(), len(tasks), _MOST_PROCESSES), multiprocessing.get_context("spawn")
        pool = ProcessPoolExecutor(count, context, signal.signal, (signal.SIGINT, signal.SIG_DFL))
        try:
            futures = [pool.submit(_compile, name, work, device) for name, work in tasks]
            show(f"Compiling, 0 of {len(tasks)} done")
            for done, _ in enumerate(as_completed(futures), 1):
                show(f"Compiling, {done} of {len(tasks)} done")
            faults = [future.result() for future in futures]
        except BrokenExecutor:
            raise OSError(
                "A compiler was stopped, perhaps for lack of memory. Run it again for the rest"
            ) from None
        finally:
            pool.shutdown(cancel_futures=True)
    for (name, work), fault in zip(tasks, faults, strict=True):
        if fault:
            print_line(f"Warning: left out the {work} of {name}. {fault}", style="yellow", stderr=True)
    size = sum(size for _, size in cache.entries())
    print_line(
        f"Warmed {', '.join(names)} in {time.monotonic() - began:.0f} s. {folder.parent} holds {size / 1e6:,.0f} MB."
    )
    if size + _LARGE_ENTRY > cache.most_bytes():
        print_line("Warning: the cache is full, so some may be lost. Raise JAXVOL_CACHE_BYTES.", stderr=True)


def _compile(name: str, work: str, device: str | None) -> str | None:
    """Do a small piece of this work, and return what was wrong with it, if anything."""
    import numpy as np

    from jaxvol.market import sample_chain
    from jaxvol.models import SURFACES, model_class

    try:
        with on_device(device):
            if work == "fit":
                jaxvol.calibrate(sample_chain(), name)
                return None
            if "+" in name or name in SURFACES:
                return "Its code depends on the chain's expiries, so it is compiled on first use."
            model = any_model(model_class(name))
            pricer = jaxvol.price if work == "prices" else jaxvol.greeks
            pricer(model, spot=1.0, strike=1.0, maturity=1.0)
            for maturities, strikes in _SHAPES[work]:
                pricer(
                    model, spot=1.0, strike=np.ones(strikes), maturity=np.linspace(1, 2, maturities)[:, None]
                )
    except InputError as error:
        return str(error)
    return None


def any_model(kind: "type[Model]") -> "Model":
    """Compiled code depends on the parameters' shapes, and not on their values."""
    import numpy as np

    middles = {name: np.full(spec.shape, sum(spec.bounds) / 2) for name, spec in kind.parameters().items()}
    return kind(**kind.static_defaults(), **middles)
