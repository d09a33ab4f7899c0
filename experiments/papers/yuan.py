"""Yuan, Zhang and Hong (2026): Figures 1 to 5.

The paper gives no v̄, so we take [0.1, 0.05]. Our copy has no plots, so the axes' ranges are ours, as is
the spot of 10 in Figures 3 to 5.
"""

from pathlib import Path
from typing import Any

import numpy as np

import jaxvol
from experiments.papers.output import figure, write_table

TERMS: dict[str, Any] = {"strike": 10.0, "rate": 0.05}
SWITCHING = ("theta_drift", "theta_vol", "v_noise")
MODEL = jaxvol.MRSNDH(
    v0=[0.2, 0.1], kappa=[6, 8], v_bar=[0.1, 0.05], sigma=[0.1, 0.2], rho=[0.1, 0.2], theta0=[0.12, 0.08],
    theta_drift=[[0.03, 0.01], [0.01, 0.02]], theta_vol=[[0.01, 0.015], [0.01, 0.015]],
    v_noise=[[0.01, 0.02], [0.015, 0.01]], switch_rates=[10, 20],
)  # fmt: skip
FIGURE_5_MODEL = MODEL.replace(
    sigma=[0.5, 0.3], theta_drift=[[0.07, 0.01], [0.035, 0.01]], theta_vol=[[0.025, 0.005], [0.005, 0.03]],
    v_noise=[[0.001, 0.002], [0.002, 0.001]],
)  # fmt: skip
MATURITIES = np.linspace(0.1, 1.0, 10)


def run(out: Path) -> None:
    _against_simulation(out, 1, MODEL, printed_bound=0.006)
    _against_simulation(out, 2, _in_regime_one(MODEL), printed_bound=0.003)
    _figure_3(out)
    _figure_4(out)
    _figure_5(out)


def _in_regime_one(model: "jaxvol.Model") -> "jaxvol.Model":
    values = {name: getattr(model, name) for name in jaxvol.NDH.parameters()}
    return jaxvol.NDH(**values | {name: values[name][:, 0] for name in SWITCHING})


def _call(model: "jaxvol.Model", spot: Any = 10.0, maturity: Any = 1.0) -> np.ndarray:
    return np.asarray(jaxvol.price(model, spot=spot, maturity=maturity, **TERMS))


def _against_simulation(out: Path, number: int, model: "jaxvol.Model", printed_bound: float) -> None:
    spots = np.linspace(5, 15, 11)
    simulated, error = map(np.asarray, jaxvol.simulate_price(model, spot=spots, maturity=1.0, **TERMS)[:2])
    formulas = {"exact": _call(model, spots)}
    if "formula" in model.options():
        formulas["published"] = _call(model.replace(formula="published"), spots)
    gaps = {name: calls / simulated - 1 for name, calls in formulas.items()}
    columns = {"spot": spots, **formulas, "simulated": simulated, "standard_error": error}
    columns |= {f"{name}_relative_gap": gap for name, gap in gaps.items()}
    write_table(out / f"figure_{number}.csv", {**columns, "printed_bound": printed_bound})

    title = f"Yuan, Figure {number}: {model.name} against simulation"
    with figure(out / f"figure_{number}.png", title, 2) as (prices, errors):
        band = 200 * error / simulated
        errors.fill_between(spots, -band, band, color="0.88", label="two standard errors")
        for (name, calls), line in zip(formulas.items(), ("-", "--"), strict=False):
            prices.plot(spots, calls, line, label=name)
            errors.plot(spots, 100 * gaps[name], line, label=name)
        prices.plot(spots, simulated, "ko", label="simulated")
        prices.set(xlabel="spot", ylabel="one-year call, strike 10")
        errors.set(xlabel="spot", ylabel="formula less simulation, %")
        errors.set_title(f"the paper reports under {printed_bound:.1%}")


def _figure_3(out: Path) -> None:
    scales = np.linspace(0, 1, 21)
    curves = {
        f"mrsndh, {formula}": np.array(
            [_call(MODEL.replace(switch_rates=z * MODEL.switch_rates, formula=formula)) for z in scales]
        )
        for formula in ("exact", "published")
    }
    curves["ndh"] = np.full_like(scales, _call(_in_regime_one(MODEL)))
    write_table(out / "figure_3.csv", {"z": scales, **curves})
    with figure(out / "figure_3.png", "Yuan, Figure 3: the effect of switching") as (panel,):
        for name, calls in curves.items():
            panel.plot(scales, calls, label=name)
        panel.set(xlabel="z, with switch rates [10z, 20z]", ylabel="one-year call at the money")


def _figure_4(out: Path) -> None:
    shared = {name: getattr(MODEL, name) for name in ("v0", "kappa", "sigma", "rho")}
    double_heston = jaxvol.DoubleHeston(**shared, theta=MODEL.v_bar + MODEL.theta0)
    models = {"double-heston": double_heston, "ndh": _in_regime_one(MODEL)}
    _by_maturity(out, 4, "the effect of a moving level", models)


def _figure_5(out: Path) -> None:
    model = FIGURE_5_MODEL
    swapped = model.replace(**{name: getattr(model, name)[:, ::-1] for name in SWITCHING})
    models = {"ndh": _in_regime_one(model), "mrsndh": model, "mrsndh, regimes swapped": swapped}
    _by_maturity(out, 5, "the effect of regimes", models)


def _by_maturity(out: Path, number: int, subject: str, models: dict[str, "jaxvol.Model"]) -> None:
    curves = {name: _call(model, maturity=MATURITIES) for name, model in models.items()}
    write_table(out / f"figure_{number}.csv", {"maturity": MATURITIES, **curves})
    first = next(iter(curves))
    with figure(out / f"figure_{number}.png", f"Yuan, Figure {number}: {subject}", 2) as (prices, gaps):
        for (name, calls), line in zip(curves.items(), ("-", "--", ":"), strict=False):
            prices.plot(MATURITIES, calls, line, label=name)
            gaps.plot(MATURITIES, calls - curves[first], line)
        prices.set(xlabel="maturity, years", ylabel="call at the money")
        gaps.set(xlabel="maturity, years", ylabel=f"difference from {first}")
