"""`jaxvol demo`."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

from jaxvol import market
from jaxvol.cli.common import DeviceOption, JsonOption
from jaxvol.cli.fitting import ModelsOption, OutOption, ReportOption, fit_and_show
from jaxvol.cli.terminal import print_line
from jaxvol.market.options import ReadOptions

if TYPE_CHECKING:
    from jaxvol.market.chain import Chain


def demo(
    model: ModelsOption = None,
    as_json: JsonOption = False,
    out: OutOption = None,
    report: ReportOption = None,
    device: DeviceOption = None,
) -> None:
    """Calibrate the built-in synthetic chain."""
    fit_and_show(_sample, model, {}, as_json=as_json, out=out, report=report, device=device)
    if not as_json:
        print_line()
        print_line("These quotes are synthetic. Fit your own with: jaxvol calibrate FILE --report fit.html")


def _sample(names: Sequence[str]) -> "list[Chain]":
    wanted = [ReadOptions().for_model(name) for name in names]
    chains = {each: market.sample_chain(**each.to_dict()) for each in wanted}
    named = {each: dataclasses.replace(chain, source="synthetic sample") for each, chain in chains.items()}
    return [named[each] for each in wanted]
