"""Chang, Wang and Zhang (2021): Tables 1 and 3, and Figure 1. The paper's θ is our kappa * theta."""

from pathlib import Path

import numpy as np
import pandas as pd

import jaxvol
from experiments.papers.output import figure, market_file, write_markdown, write_table

TABLE_2 = jaxvol.FractionalDoubleHeston(
    v0=[0.5, 0.25], kappa=[1.5, 0.5], theta=[2.2 / 1.5, 1.2 / 0.5], sigma=[0.5, 0.9], rho=-0.5,
    xi=0.5, sigma_s=0.15, epsilon=1e-5, hurst=0.5,
)  # fmt: skip
MONTHS = np.array([1, 2, 3, 6, 9, 12])
#: Calls by (epsilon, hurst), for each of `MONTHS`.
PRINTED_CALLS = {
    (1e-5, 0.5): (7.7304, 11.5134, 14.7379, 23.0400, 30.2008, 36.5632),
    (1e-5, 0.6): (6.5633, 9.8007, 12.5793, 19.8259, 26.1925, 31.9473),
    (1e-5, 0.7): (6.4345, 9.6118, 12.3414, 19.4736, 25.7555, 31.4459),
    (1e-5, 0.8): (6.4215, 9.5927, 12.3174, 19.4380, 25.7113, 31.3953),
    (1e-6, 0.5): (7.7304, 11.5134, 14.7379, 23.0400, 30.2008, 36.5632),
    (1e-6, 0.6): (6.5108, 9.7237, 12.4823, 19.6823, 26.0143, 31.7427),
    (1e-6, 0.7): (6.4258, 9.5990, 12.3254, 19.4498, 25.7259, 31.4120),
    (1e-6, 0.8): (6.4204, 9.5911, 12.3154, 19.4350, 25.7076, 31.3910),
    (1e-7, 0.5): (7.7304, 11.5134, 14.7379, 23.0400, 30.2008, 36.5632),
    (1e-7, 0.6): (6.4775, 9.6748, 12.4208, 19.5911, 25.9011, 31.6129),
    (1e-7, 0.7): (6.4223, 9.5939, 12.3189, 19.4403, 25.7142, 31.3985),
    (1e-7, 0.8): (6.4201, 9.5907, 12.3149, 19.4343, 25.7067, 31.3900),
}
#: Table 1's price MSE and implied-vol MSE.
PRINTED_ERRORS = {
    "heston": (0.02395, 5.266e-5),
    "double-heston": (0.01743, 4.928e-5),
    "fractional-double-heston": (0.00277, 1.316e-5),
}
#: Table 1's parameters, with theta read as a long-run level. Our copy lacks the fractional model's v̂0.
PRINTED_MODELS = {
    "heston": jaxvol.Heston(v0=0.0244, kappa=8.9814, theta=0.0409, sigma=0.2970, rho=-0.9621),
    "double-heston": jaxvol.DoubleHeston(
        v0=[0.0252, 0.0003], kappa=[10.7526, 0.9491], theta=[0.0330, 0.0257], sigma=[0.3613, 0.0517],
        rho=[-0.8916, 0.7009],
    ),
}  # fmt: skip


def table_3() -> pd.DataFrame:
    rows = []
    for (epsilon, hurst), printed in PRINTED_CALLS.items():
        model = TABLE_2.replace(epsilon=epsilon, hurst=hurst)
        ours = np.asarray(jaxvol.price(model, spot=100.0, strike=100.0, maturity=MONTHS / 12, rate=0.005))
        columns = {"months": MONTHS, "printed": printed, "ours": ours, "difference": ours - printed}
        rows.append(pd.DataFrame({"epsilon": epsilon, "hurst": hurst, **columns}))
    return pd.concat(rows, ignore_index=True)


def run(out: Path) -> None:
    write_table(out / "table_3.csv", table_3())
    if path := market_file("benchmarks/dia_2012-05-10.csv", "Chang's Table 1 and Figure 1"):
        chain = jaxvol.read_chain(path)
        fits = {name: jaxvol.calibrate(chain, name, loss="price") for name in PRINTED_ERRORS}
        _table_1(out, chain, fits)
        _figure_1(out, fits)


def _table_1(out: Path, chain: "jaxvol.Chain", fits: dict[str, "jaxvol.Fit"]) -> None:
    pricer, market = jaxvol.ChainPricer(chain), chain.quotes["price"].to_numpy()
    repriced = {name: np.mean((np.asarray(pricer(m)) - market) ** 2) for name, m in PRINTED_MODELS.items()}
    rows = [
        {
            "model": name,
            "printed_price_mse": PRINTED_ERRORS[name][0],
            "price_mse_at_printed_parameters": repriced.get(name),
            "our_price_mse": fit.metrics["price_mse"],
            "printed_iv_mse": PRINTED_ERRORS[name][1],
            "our_iv_mse": fit.metrics["iv_rmse"] ** 2,
            "our_parameters": repr(fit.model),
        }
        for name, fit in fits.items()
    ]
    table = write_table(out / "table_1.csv", rows).drop(columns="our_parameters").set_index("model")
    header = [
        "Model",
        "Price MSE, printed",
        "Printed parameters, repriced",
        "Our fit",
        "Vol MSE, printed",
        "Our fit",
    ]
    cells = [[str(name), *("" if np.isnan(x) else f"{x:.4g}" for x in row)] for name, row in table.iterrows()]
    write_markdown(out / "table_1.md", [header, *cells])


def _figure_1(out: Path, fits: dict[str, "jaxvol.Fit"]) -> None:
    with figure(out / "figure_1.png", "Chang, Figure 1: DIA puts on 2012-05-10, our fits", 2, 2) as panels:
        for (name, fit), line in zip(fits.items(), (":", "-", "--"), strict=True):
            for panel, (maturity, quotes) in zip(panels, fit.quotes.groupby("maturity"), strict=True):
                if not panel.lines:
                    panel.plot(quotes["strike"], 100 * quotes["iv"], "ko", label="market")
                    title = f"{365 * np.asarray(maturity):.0f} days"
                    panel.set(title=title, xlabel="strike", ylabel="implied vol, %")
                panel.plot(quotes["strike"], 100 * quotes["model_iv"], line, label=name)
