"""`jaxvol devices`."""

import contextlib
import math
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from jaxvol.cli.common import DeviceOption, JsonOption, model_flag, on_device
from jaxvol.cli.terminal import print_json, print_line, print_table, progress
from jaxvol.errors import InputError, unknown_name
from jaxvol.runtime import cache

_CHECKED = ("heston", "double-heston", "mrsndh", "regime-heston")


def devices(
    as_json: JsonOption = False,
    device: DeviceOption = None,
    check: Annotated[
        bool, typer.Option("--check", help="Compare their prices and fits with the CPU's, and time both.")
    ] = False,
    model: Annotated[
        list[str] | None,
        model_flag(f"For --check; by default {', '.join(_CHECKED)}. Repeatable."),
    ] = None,
) -> None:
    """Show the devices that JAX sees, and which of them are used."""
    if check:
        _check(model or _CHECKED, device, as_json)
    elif model:
        raise InputError("--model chooses what --check compares. Add --check, or leave it out.")
    else:
        _list(device, as_json)


def _list(device: str | None, as_json: bool) -> None:
    with on_device(device):
        import jax

        from jaxvol.runtime.devices import active_devices, find_devices

        used = active_devices()
    seen: dict[str, Any] = {}
    for platform in ("gpu", "cpu"):
        with contextlib.suppress(InputError):
            seen |= {f"{platform}:{index}": found for index, found in enumerate(find_devices(platform))}
    seen |= {f"{other.platform}:{other.id}": other for other in used if other not in seen.values()}
    listed = [{"name": name, "kind": one.device_kind, "used": one in used} for name, one in seen.items()]
    is_double, folder = bool(jax.enable_x64.value), cache.directory()
    cache_folder = str(folder.parent) if folder else None
    if as_json:
        print_json(
            {
                "format": 1,
                "jax": jax.__version__,
                "float64": is_double,
                "cache": cache_folder,
                "devices": listed,
            }
        )
        return

    print_line(f"JAX {jax.__version__}, computing in {'float64' if is_double else 'float32'}.")
    if folder:
        print_line(f"Compiled code is kept in {cache_folder}.")
    else:
        print_line(f"The cache of compiled code is off, since {cache.folder_or_fault()}.")
    rows = [[one["name"], one["kind"], "yes" if one["used"] else "no"] for one in listed]
    print_table(["Device", "Kind", "Used"], rows, text=(0, 1, 2))
    if "gpu:0" not in seen:
        print_line()
        print_line("JAX sees no GPU. To use an NVIDIA card, install jaxvol's `cuda` extra.")


def _check(names: Sequence[str], device: str | None, as_json: bool) -> None:
    with progress("Starting JAX") as show, on_device(device):
        from jaxvol.cli.device_check import compare
        from jaxvol.models import BUILT_IN
        from jaxvol.runtime.devices import active_devices, find_devices

        for name in set(names) - set(BUILT_IN):
            raise unknown_name("model for --check", name, BUILT_IN)
        if (used := active_devices()) == find_devices("cpu:0"):
            raise InputError(
                "There is only the CPU, so nothing to compare it with. Install jaxvol's `cuda` extra for an NVIDIA "
                "card, or set JAX_NUM_CPU_DEVICES=2 to try the check on two host devices."
            )
        rows = [row for name in dict.fromkeys(names) for row in compare(name, show)]
    kinds = [one.device_kind for one in used]
    if as_json:
        checks = [
            row._asdict() | {"gap": row.gap if row.gap < math.inf else None, "agrees": row.agrees}
            for row in rows
        ]
        print_json({"format": 1, "devices": kinds, "checks": checks})
    else:
        print_line(
            f"{len(kinds)} × {kinds[0]} beside the CPU, on the synthetic sample chain, after compilation."
        )
        print_line(
            "A gap is in prices over the forward, or is the share by which a fit's error exceeds the CPU's."
        )
        cells = [
            [
                row.model,
                row.work,
                *(f"{1000 * time:,.1f}" for time in (row.cpu_seconds, row.seconds)),
                f"{row.cpu_seconds / row.seconds:.2f}",
                f"{row.gap:.1e}",
                "yes" if row.agrees else "NO",
            ]
            for row in rows
        ]
        print_table(
            ["Model", "Work", "CPU, ms", "Device, ms", "Times faster", "Gap", "Agrees"], cells, text=(0, 1, 6)
        )
    if not all(row.agrees for row in rows):
        raise typer.Exit(1)
