"""`jaxvol devices`."""

import contextlib
import math
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxvol
from jaxvol.cli.common import DeviceOption, JsonOption, model_flag, on_device
from jaxvol.cli.terminal import print_json, print_line, print_table, progress
from jaxvol.errors import InputError, unknown_name
from jaxvol.runtime import cache

if TYPE_CHECKING:
    from jaxvol.cli.device_check import Comparison

KINDS = ("fit", "prices", "greeks", "grid", "simulation", "risk")
# Every engine and every kind of fit, with as little compiling as that allows.
_USUAL_CHECK = {"heston": KINDS, "local-vol": ("fit",), "heston+local-vol": ("fit",)}


def devices(
    as_json: JsonOption = False,
    device: DeviceOption = None,
    check: Annotated[
        bool, typer.Option("--check", help="Compare their results with the CPU's, and time both.")
    ] = False,
    model: Annotated[
        list[str] | None,
        model_flag(f"For --check; by default {', '.join(_USUAL_CHECK)}. Repeatable."),
    ] = None,
    only: Annotated[
        list[str] | None,
        typer.Option("--only", metavar="WORK", help=f"For --check: {', '.join(KINDS)}. Repeatable."),
    ] = None,
) -> None:
    """Show the devices that JAX sees, and which of them are used."""
    for kind in set(only or ()) - set(KINDS):
        raise unknown_name("--only", kind, KINDS)
    if check:
        plan = dict.fromkeys(model, KINDS) if model else _USUAL_CHECK
        chosen = {name: set(kinds).intersection(only or KINDS) for name, kinds in plan.items()}
        _check({name: kinds for name, kinds in chosen.items() if kinds}, device, as_json)
    elif model or only:
        raise InputError("--model and --only choose what --check compares. Add --check, or leave them out.")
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


def _check(plan: Mapping[str, Collection[str]], device: str | None, as_json: bool) -> None:
    """`plan` holds the kinds of work for each model."""
    with progress("Starting JAX") as show, on_device(device):
        import jax

        from jaxvol.cli.device_check import compare
        from jaxvol.models import BUILT_IN, SURFACES
        from jaxvol.runtime.devices import active_devices, gpu_forms
        from jaxvol.runtime.jobs import cores, prefers_wide_batches

        for name in set(plan) - {*BUILT_IN, *SURFACES}:
            raise unknown_name("model for --check", name, [*BUILT_IN, *SURFACES])
        if not prefers_wide_batches():
            raise InputError(
                "There is only the CPU, so nothing to compare it with. Install jaxvol's `cuda` extra for an NVIDIA "
                "card, or set JAXVOL_GPU_FORMS=1 to run a GPU's algorithms on the CPU."
            )
        kinds = [one.device_kind for one in active_devices()]
        rows = [row for name, works in plan.items() for row in compare(name, works, show)]
    if not rows:
        raise InputError(
            "These models have none of the work that --only names. Leave it out, or name others."
        )
    if as_json:
        checks = [
            row._asdict()
            | {name: x if math.isfinite(x := getattr(row, name)) else None for name in ("gap", "limit")}
            | {"agrees": row.agrees}
            for row in rows
        ]
        print_json({"format": 1, "devices": kinds, "checks": checks})
    else:
        print_line(
            f"{len(kinds)} × {kinds[0]}{' in the forms of a GPU' * gpu_forms.value}, beside a CPU of {cores()} cores. "
            f"jaxvol {jaxvol.__version__} with JAX {jax.__version__}, in float{64 if jax.enable_x64.value else 32}. "
            "The chain is the synthetic sample, and times are after compilation."
        )
        _print_markdown(rows)
    if not all(row.agrees for row in rows):
        raise typer.Exit(1)


def _print_markdown(rows: Sequence["Comparison"]) -> None:
    """A table that can be pasted into a page, with its columns aligned for a terminal."""
    table = [["model", "work", "CPU, s", "device, s", "times faster", "gap", "limit", "agrees"]]
    for row in rows:
        times = (f"{x:.3g}" for x in (row.cpu_seconds, row.seconds, row.cpu_seconds / row.seconds))
        verdict = "yes" if row.agrees else "NO"
        table.append([f"`{row.model}`", row.work, *times, f"{row.gap:.0e}", f"{row.limit:.0e}", verdict])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    table.insert(1, ["-" * width for width in widths])
    print_line()
    for cells in table:
        print_line(f"| {' | '.join(map(str.ljust, cells, widths))} |")
