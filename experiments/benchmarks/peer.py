"""QuantLib on a tidy file. Run as a script, it is the whole process that the CLI is timed against."""

import csv
import math
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import QuantLib as ql

TODAY = ql.Date(5, 6, 2019)
START = {"v0": 0.04, "kappa": 1.5, "theta": 0.04, "sigma": 0.5, "rho": -0.7}


def read(path: object) -> list[dict[str, str]]:
    with open(str(path), newline="") as file:  # noqa: PTH123  (pathlib would add to the peer's start-up)
        return list(csv.DictReader(file))


def curve(rows: Sequence[Mapping[str, Any]], column: str) -> Any:
    rates = sorted({int(row["days"]): float(row[column]) for row in rows}.items())
    dates, values = [TODAY, *(TODAY + days for days, _ in rates)], [rates[0][1], *(rate for _, rate in rates)]
    return ql.YieldTermStructureHandle(ql.ZeroCurve(dates, values, ql.Actual365Fixed()))


def heston(rows: Sequence[Mapping[str, Any]], parameters: Mapping[str, float]) -> Any:
    ql.Settings.instance().evaluationDate = TODAY
    spot = ql.QuoteHandle(ql.SimpleQuote(float(rows[0]["spot"])))
    values = (parameters[name] for name in START)
    return ql.HestonModel(ql.HestonProcess(curve(rows, "rate"), curve(rows, "dividend_yield"), spot, *values))


def option(row: Mapping[str, Any], engine: Any) -> Any:
    payoff = ql.PlainVanillaPayoff(
        ql.Option.Call if row["type"] == "call" else ql.Option.Put, float(row["strike"])
    )
    built = ql.VanillaOption(payoff, ql.EuropeanExercise(TODAY + int(row["days"])))
    built.setPricingEngine(engine)
    return built


def pricer(rows: Sequence[Mapping[str, Any]]) -> Callable[[Iterable[Mapping[str, float]]], list[list[float]]]:
    """Prices of all rows for each parameter set, by ExponentialFittingHestonEngine. Options are built once."""
    model = heston(rows, START)
    engine = ql.ExponentialFittingHestonEngine(model)
    options = [option(row, engine) for row in rows]

    def prices(parameters: Mapping[str, float]) -> list[float]:
        model.setParams(ql.Array([parameters[name] for name in ("theta", "kappa", "sigma", "rho", "v0")]))
        return [option.NPV() for option in options]

    return lambda parameter_sets: [prices(parameters) for parameters in parameter_sets]


def local_fit(path: object) -> float:
    """Heston, with AnalyticHestonEngine at 64 nodes."""
    rows = read(path)
    model = heston(rows, START)
    return fit_by(rows, model, ql.AnalyticHestonEngine(model, 64))


def local_bates_fit(path: object) -> float:
    """Bates, with BatesEngine at 64 nodes, from Heston's start and one small jump in five years."""
    rows = read(path)
    ql.Settings.instance().evaluationDate = TODAY
    market = curve(rows, "rate"), curve(rows, "dividend_yield"), ql.makeQuoteHandle(float(rows[0]["spot"]))
    model = ql.BatesModel(ql.BatesProcess(*market, *START.values(), 0.2, -0.1, 0.1))
    return fit_by(rows, model, ql.BatesEngine(model, 64))


def fit_by(rows: Sequence[Mapping[str, Any]], model: Any, engine: Any) -> float:
    """Levenberg-Marquardt on implied-vol errors. Returns the RMSE."""
    helpers, curves = [], (curve(rows, "rate"), curve(rows, "dividend_yield"))
    for row in rows:
        terms = (
            ql.Period(int(row["days"]), ql.Days),
            ql.NullCalendar(),
            float(row["spot"]),
            float(row["strike"]),
        )
        vol = ql.QuoteHandle(ql.SimpleQuote(float(row["iv"])))
        helpers.append(ql.HestonModelHelper(*terms, vol, *curves, ql.BlackCalibrationHelper.ImpliedVolError))
        helpers[-1].setPricingEngine(engine)
    model.calibrate(
        helpers, ql.LevenbergMarquardt(1e-8, 1e-8, 1e-8), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8)
    )
    return math.sqrt(sum(helper.calibrationError() ** 2 for helper in helpers) / len(helpers))


if __name__ == "__main__":
    print(local_fit(sys.argv[1]))
