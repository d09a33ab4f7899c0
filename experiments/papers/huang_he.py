"""Huang and He (2023): Tables 2 and 3, and Figures 1 to 4.

Our copy has no plots, so what the text leaves open is ours: a strike of 100, the ranges in Figures 1
to 3, a maturity of one year in Figures 2 and 3, and the first factor as the single-factor model.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxvol
from experiments.papers.output import figure, write_table

TABLE_1: dict[str, Any] = {
    "v0": [0.05, 0.02],
    "theta": [0.05, 0.08],
    "sigma": [0.09, 0.09],
    "rho": [-0.5, -0.5],
}
KAPPAS = {2: [12, 16], 3: [2, 3]}
MODELS = {
    table: jaxvol.NonAffine(**TABLE_1, kappa=kappa, formula="published") for table, kappa in KAPPAS.items()
}
RATE = 0.05
MATURITIES, STRIKES = (1 / 6, 1 / 4, 1 / 2, 1.0), np.array([90.0, 95.0, 100.0, 105.0, 110.0])
#: The "FC method" and "MC simulation" columns, with a row for each maturity.
PRINTED_COS = {
    2: [
        [12.1669, 8.6172, 5.7773, 3.6629, 2.1979],
        [13.4270, 10.1043, 7.3614, 5.1948, 3.5547],
        [16.6070, 13.6062, 11.0102, 8.8058, 6.9664],
        [21.4996, 18.7751, 16.3295, 14.1503, 12.2214],
    ],
    3: [
        [11.7335, 8.0186, 5.0906, 2.9922, 1.6279],
        [12.8147, 9.3383, 6.5101, 4.3404, 2.7700],
        [15.8152, 12.7023, 10.0342, 7.8015, 5.9750],
        [20.7803, 17.9864, 15.4882, 13.2740, 11.3273],
    ],
}
PRINTED_MONTE_CARLO = {
    2: [
        [12.2143, 8.6609, 5.8104, 3.6830, 2.2092],
        [13.4877, 10.1586, 7.4044, 5.2250, 3.5744],
        [16.6933, 13.6841, 11.0760, 8.8598, 7.0081],
        [21.6192, 18.8837, 16.4282, 14.2381, 12.2968],
    ],
    3: [
        [11.7755, 8.0582, 5.1190, 3.0061, 1.6341],
        [12.8671, 9.3862, 6.5461, 4.3605, 2.7818],
        [15.8931, 12.7719, 10.0906, 7.8421, 6.0040],
        [20.8963, 18.0928, 15.5807, 13.3527, 11.3926],
    ],
}


def run(out: Path) -> None:
    for number in MODELS:
        _table(out, number)
    spots, maturities = np.linspace(80, 120, 9), np.linspace(0.1, 1, 10)
    _surface(out, 1, {"spot": spots, "maturity": maturities}, lambda model, s, t: _call(model, s, t))
    for number, name, values in (
        (2, "rho", np.linspace(-0.9, 0.9, 10)),
        (3, "theta", np.linspace(0.01, 0.1, 10)),
    ):
        _surface(out, number, {f"{name}_1": values, f"{name}_2": values}, _with_pair(name))
    _figure_4(out)
    _linearisation_error(out)


def _call(model: "jaxvol.Model", spot: Any = 100.0, maturity: float = 1.0, strike: Any = 100.0) -> np.ndarray:
    """By the paper's method under its formula, and by the default under the exact one."""
    method = "cos" if vars(model)["formula"] == "published" else "lewis"
    return np.asarray(
        jaxvol.price(model, spot=spot, strike=strike, maturity=maturity, rate=RATE, method=method)
    )


def _with_pair(name: str) -> Callable[..., np.ndarray]:
    return lambda model, first, second: _call(model.replace(**{name: [first, second]}))


def _table(out: Path, number: int) -> None:
    model, parts = MODELS[number], []
    for row, maturity in enumerate(MATURITIES):
        simulated = jaxvol.simulate_price(
            model, spot=100, strike=STRIKES, maturity=maturity, rate=RATE, steps=200
        )
        columns = {
            "maturity": maturity,
            "strike": STRIKES,
            "printed_fc": PRINTED_COS[number][row],
            "published": _call(model, maturity=maturity, strike=STRIKES),
            "exact": _call(model.replace(formula="exact"), maturity=maturity, strike=STRIKES),
            "printed_monte_carlo": PRINTED_MONTE_CARLO[number][row],
            "monte_carlo": simulated.price,
            "standard_error": simulated.standard_error,
        }
        parts.append(pd.DataFrame(columns))
    write_table(out / f"table_{number}.csv", pd.concat(parts))


def _surface(out: Path, number: int, axes: dict[str, np.ndarray], call: Callable[..., np.ndarray]) -> None:
    (x_name, xs), (y_name, ys) = axes.items()
    rows = []
    title = f"Huang and He, Figure {number}: calls struck at 100, by {x_name} and {y_name}"
    with figure(out / f"figure_{number}.png", title, 2) as panels:
        for panel, model in zip(panels, MODELS.values(), strict=True):
            prices = np.array([[call(model, x, y) for x in xs] for y in ys])
            panel.figure.colorbar(panel.contourf(xs, ys, prices, 12), ax=panel, label="price")
            panel.set(title=f"kappa = {model.kappa.astype(int).tolist()}", xlabel=x_name, ylabel=y_name)
            kappas = {"kappa_1": model.kappa[0], "kappa_2": model.kappa[1]}
            rows += [
                {**kappas, x_name: xs[j], y_name: ys[i], "call": p} for (i, j), p in np.ndenumerate(prices)
            ]
    write_table(out / f"figure_{number}.csv", rows)


def _figure_4(out: Path) -> None:
    two = MODELS[2]
    one = jaxvol.GarchDiffusion(
        **{name: getattr(two, name)[0] for name in two.parameters()}, formula="published"
    )
    sweeps = {
        "spot": [{"spot": spot, "maturity": 0.6} for spot in np.linspace(90, 115, 11)],
        "maturity": [{"spot": 100.0, "maturity": maturity} for maturity in np.linspace(0.1, 1, 10)],
    }
    tables = {
        name: pd.DataFrame(
            {**terms, "two_factors": float(_call(two, **terms)), "one_factor": float(_call(one, **terms))}
            for terms in points
        )
        for name, points in sweeps.items()
    }
    write_table(out / "figure_4.csv", pd.concat(tables.values()))
    with figure(out / "figure_4.png", "Huang and He, Figure 4: two factors against one", 2) as panels:
        for panel, (name, table), title in zip(
            panels, tables.items(), ("maturity 0.6", "spot 100"), strict=True
        ):
            panel.plot(table[name], table["two_factors"], label="two factors")
            panel.plot(table[name], table["one_factor"], "--", label="one factor")
            panel.set(title=title, xlabel=name, ylabel="price of a call struck at 100")


def _linearisation_error(out: Path) -> None:
    """The paper tests its formula at sigma = 0.09 only, where variance hardly moves."""
    strikes, rows = np.array([80.0, 100.0, 120.0]), []
    for sigma in (0.09, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0):
        model = MODELS[3].replace(sigma=[sigma, sigma])
        published, exact = (_call(m, strike=strikes) for m in (model, model.replace(formula="exact")))
        rows.append(pd.DataFrame({"sigma": sigma, "strike": strikes, "published": published, "exact": exact}))
    table = write_table(out / "linearisation.csv", pd.concat(rows))
    with figure(out / "linearisation.png", "Huang and He's formula against the exact one-year call") as (
        panel,
    ):
        for strike, part in table.groupby("strike"):
            panel.plot(
                part["sigma"], 100 * (part["published"] / part["exact"] - 1), "o-", label=f"strike {strike:g}"
            )
        panel.set(xlabel="sigma of both factors", ylabel="error in percent")
