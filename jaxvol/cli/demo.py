"""`jaxvol demo`."""

from jaxvol import market
from jaxvol.cli.common import DeviceOption, JsonOption
from jaxvol.cli.fitting import ModelsOption, OutOption, ReportOption, fit_and_show
from jaxvol.cli.terminal import print_line


def demo(
    model: ModelsOption = None,
    as_json: JsonOption = False,
    out: OutOption = None,
    report: ReportOption = None,
    device: DeviceOption = None,
) -> None:
    """Calibrate the built-in synthetic chain."""
    fit_and_show(
        lambda: market.sample_chain(), model, {}, as_json=as_json, out=out, report=report, device=device
    )
    if not as_json:
        print_line()
        print_line("These quotes are synthetic. Fit your own with: jaxvol calibrate FILE --report fit.html")
