"""He and Lin (2024): Figures 1 to 5. Our copy has no plots, so the axes' ranges are ours.

Every swap has four observations, which the paper states for Figures 1 and 2 only.
"""

from pathlib import Path
from typing import Any

import numpy as np

import jaxvol
from experiments.papers.output import figure, write_table
from jaxvol.pricing.semi_monte_carlo import variance_strike

TERMS: dict[str, Any] = {"observations": 4, "rate": 0.05}
SHARED: dict[str, Any] = {"v0": 0.03, "kappa": 10.0, "sigma": 0.1, "rho": -0.5}
LEVEL: dict[str, Any] = {"theta0": 0.03, "theta_drift": 0.01, "theta_vol": 0.01}
MODEL = jaxvol.RegimeHeChen(**SHARED, **LEVEL, v_bar=[0.08, 0.02], switch_rates=[10, 20])
MATURITIES = np.linspace(0.25, 2.0, 8)
SWAPS: dict[str, Any] = {"variance": jaxvol.variance_swap, "volatility": jaxvol.volatility_swap}
PATHS = 50_000
PRINTED_BOUND = 0.006


def run(out: Path) -> None:
    _figure_1(out)

    scales = np.linspace(0, 1, 11)
    by_scale = [_compared(MODEL.replace(switch_rates=z * MODEL.switch_rates)) for z in scales]
    curves = {name: np.hstack([_strikes(models[name], 1.0) for models in by_scale]) for name in by_scale[0]}
    _both_swaps(out, 2, "switch rates of [10z, 20z]", "z", scales, curves)

    for number, v_bar in ((3, [0.08, 0.02]), (4, [0.02, 0.08])):
        curves = {name: _strikes(m, MATURITIES) for name, m in _compared(MODEL.replace(v_bar=v_bar)).items()}
        _both_swaps(out, number, f"v_bar = {v_bar}", "maturity", MATURITIES, curves)

    models: dict[str, jaxvol.Model] = {
        f"theta_drift {x:+}": MODEL.replace(v_bar=[0.02, 0.02], theta_drift=x) for x in (0.01, -0.01)
    }
    models["heston"] = jaxvol.Heston(**SHARED, theta=0.02 + LEVEL["theta0"])
    # By 1.75 years the falling level is so near 0 that the volatility swap's formula has no value.
    curves = {name: _strikes(model, MATURITIES / 2) for name, model in models.items()}
    _both_swaps(out, 5, "a drifting level against Heston", "maturity", MATURITIES / 2, curves)


def _compared(model: Any) -> dict[str, "jaxvol.Model"]:
    without_regimes = jaxvol.HeChen(**SHARED, **LEVEL, v_bar=model.v_bar[0])
    return {"exact": model, "published": model.replace(formula="published"), "he-chen": without_regimes}


def _strikes(model: "jaxvol.Model", maturities: Any) -> np.ndarray:
    """(swap, maturity). One maturity at a time, so that every figure shares the compiled code."""
    return np.array(
        [[swap(model, maturity=t, **TERMS) for t in np.ravel(maturities)] for swap in SWAPS.values()]
    )


def _figure_1(out: Path) -> None:
    simulated, error = np.array(
        [variance_strike(MODEL, maturity=t, **TERMS, paths=PATHS, seed=i) for i, t in enumerate(MATURITIES)]
    ).T
    formulas = {name: _strikes(MODEL.replace(formula=name), MATURITIES)[0] for name in ("exact", "published")}
    gaps = {name: strikes / simulated - 1 for name, strikes in formulas.items()}
    columns = {"maturity": MATURITIES, **formulas, "semi_monte_carlo": simulated, "standard_error": error}
    columns |= {f"{name}_relative_gap": gap for name, gap in gaps.items()}
    write_table(out / "figure_1.csv", {**columns, "printed_bound": PRINTED_BOUND})

    title = "He and Lin, Figure 1: variance strikes against a simulation of the chain"
    with figure(out / "figure_1.png", title, 2) as (strikes, errors):
        band = 200 * error / simulated
        errors.fill_between(MATURITIES, -band, band, color="0.88", label="two standard errors")
        for name, line in zip(formulas, ("-", "--"), strict=True):
            strikes.plot(MATURITIES, formulas[name], line, label=name)
            errors.plot(MATURITIES, 100 * gaps[name], line, label=name)
        strikes.plot(MATURITIES, simulated, "ko", label="semi-Monte Carlo")
        strikes.set(xlabel="maturity", ylabel="variance strike")
        errors.set(xlabel="maturity", ylabel="formula less simulation, %")
        errors.set_title(f"the paper reports under {PRINTED_BOUND:.1%}")


def _both_swaps(
    out: Path, number: int, subject: str, axis: str, points: np.ndarray, curves: dict[str, np.ndarray]
) -> None:
    columns = {f"{swap}: {name}": curve[i] for i, swap in enumerate(SWAPS) for name, curve in curves.items()}
    write_table(out / f"figure_{number}.csv", {axis: points, **columns})
    with figure(out / f"figure_{number}.png", f"He and Lin, Figure {number}: {subject}", 2) as panels:
        for index, (swap, panel) in enumerate(zip(SWAPS, panels, strict=True)):
            for (name, curve), line in zip(curves.items(), ("-", "--", ":"), strict=True):
                panel.plot(points, curve[index], line, label=name)
            panel.set(xlabel=axis, ylabel=f"{swap} strike")
