"""He and Zhu (2016): Figure 1, and the order of their short-maturity formula's error.

The paper gives no interest rate, and our copy has no plots, so the rate and the range of spots are ours.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxvol
from experiments.papers.output import figure, write_markdown, write_table

MODEL = jaxvol.RegimeHeston(v0=0.2, kappa=2.5, theta=0.16, sigma=[0.3, 0.6], rho=-0.5, switch_rates=[40, 60])
TERMS: dict[str, Any] = {"strike": 10.0, "rate": 0.05, "is_call": False}
SPOTS = np.linspace(7.0, 13.0, 13)
MATURITIES = {"one month": 1 / 12, "six months": 0.5}
APPROXIMATIONS = {"published": "--", "asymptotic": ":"}
PRINTED_BOUND = 0.01  # on the error at one month


def run(out: Path) -> None:
    tables = {name: _puts_beside_simulation(maturity) for name, maturity in MATURITIES.items()}
    write_table(out / "figure_1.csv", pd.concat(tables.values()))
    worst = [
        [name.capitalize(), *(f"{abs(table[f'{formula}_error']).max():.2g}" for formula in APPROXIMATIONS)]
        for name, table in tables.items()
    ]
    write_markdown(
        out / "figure_1.md", [["Worst error", "As printed", "With the skew term corrected"], *worst]
    )
    with figure(out / "figure_1.png", "He and Zhu, Figure 1: puts struck at 10", 2, 2) as panels:
        for (name, table), prices, errors in zip(tables.items(), panels[:2], panels[2:], strict=True):
            prices.plot(SPOTS, table["exact"], label="exact")
            errors.plot(SPOTS, table["exact_error"], label="exact")
            for formula, line in APPROXIMATIONS.items():
                prices.plot(SPOTS, table[formula], line, label=formula)
                errors.plot(SPOTS, table[f"{formula}_error"], line, label=formula)
            prices.plot(SPOTS, table["monte_carlo"], "ko", label="Monte Carlo")
            prices.set(title=name, ylabel="price")
            errors.set(xlabel="spot", ylabel="price less Monte Carlo's")
        panels[2].axhspan(-PRINTED_BOUND, PRINTED_BOUND, color="0.92", zorder=0, label="printed bound")
        panels[2].legend(loc="lower center", ncols=2)
    _convergence(out)


def _puts(formula: str, spots: np.ndarray, maturity: float) -> np.ndarray:
    return np.asarray(jaxvol.price(MODEL.replace(formula=formula), spot=spots, maturity=maturity, **TERMS))


def _puts_beside_simulation(maturity: float) -> pd.DataFrame:
    simulated = jaxvol.simulate_price(MODEL, spot=SPOTS, maturity=maturity, **TERMS)
    prices = {formula: _puts(formula, SPOTS, maturity) for formula in ("exact", *APPROXIMATIONS)}
    table = pd.DataFrame({"maturity": maturity, "spot": SPOTS, **prices})
    table["monte_carlo"], table["standard_error"] = np.array(simulated[:2])
    for formula in prices:
        table[f"{formula}_error"] = table[formula] - table["monte_carlo"]
    table["printed_bound"] = PRINTED_BOUND if maturity == MATURITIES["one month"] else np.nan
    return table


def _convergence(out: Path) -> None:
    """The paper claims a price error of the order of the maturity. The corrected term gains half an order."""
    rows = []
    for maturity in 0.5 / 2.0 ** np.arange(10):
        spots = TERMS["strike"] * np.exp(np.sqrt(MODEL.v0 * maturity) * np.linspace(-2, 2, len(SPOTS)))
        exact = _puts("exact", spots, maturity)
        errors = {formula: abs(_puts(formula, spots, maturity) - exact).max() for formula in APPROXIMATIONS}
        rows.append({"maturity": maturity, **errors})
    table = write_table(out / "convergence.csv", rows)
    with figure(out / "convergence.png", "He and Zhu's formula against the exact price") as (panel,):
        for formula, colour in zip(APPROXIMATIONS, ("C1", "C2"), strict=True):
            panel.loglog(table["maturity"], table[formula], "o-", color=colour, label=formula)
        panel.set(xlabel="maturity in years", ylabel="worst error within two standard deviations")
