"""Round trips: how often a default fit recovers the model that made a random, synthetic surface.

Surfaces take turns as vol matrices and raw chains, narrow and wide, with and without noise. Their vols run from 5% to
150%, and their maturities from a day to ten years. A fit misses if its error is over 1% above the true parameters',
plus a ten-thousandth of the vols. On an exact matrix, Heston also misses if any parameter is 1% off.

python -m experiments.benchmarks.recovery [MODEL[=SURFACES] ...]
"""

import sys
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxvol
from experiments.benchmarks.harness import Row
from jaxvol.calibration.objective.objective import objectives_for
from jaxvol.calibration.options import FitOptions
from jaxvol.calibration.refine import evaluate
from jaxvol.calibration.request import Request
from jaxvol.models.base import Model
from jaxvol.numerics.black import black_price

SURFACES = {
    "heston": 400,
    "bates": 200,
    "double-heston": 200,
    "piecewise-heston": 200,
    "fractional-double-heston": 200,
    "he-chen": 200,
    "regime-he-chen": 200,
    "ndh": 200,
    "mrsndh": 200,
    "rough-heston": 48,
    "garch-diffusion": 48,
    "regime-heston": 16,
    "non-affine": 16,
}
_EXPIRIES, _STRIKES = 8, 16
_BREAKS = (0.05, 0.2, 1.0)  # the same for every surface, since other breaks would compile anew


class Trip(NamedTuple):
    """Errors are root mean squares under the fit's own loss, as shares of the typical vol.

    They include the model's own penalty, such as piecewise Heston's on steps, since a fit minimises that too.
    """

    seed: int
    truth: Model
    fit: jaxvol.Fit
    error: float
    true_error: float

    @property
    def is_miss(self) -> bool:
        if self.truth.name == "heston" and self.seed % 4 == 0:  # an exact matrix
            found, true = (np.array(list(vars(model).values())) for model in (self.fit.model, self.truth))
            if not np.allclose(found, true, rtol=0.01, atol=0):
                return True
        return not self.error <= 1.01 * self.true_error + 1e-4


def run(counts: Mapping[str, int] = SURFACES) -> Iterator[Row]:
    for name, count in counts.items():
        started, trips = time.perf_counter(), [round_trip(name, seed) for seed in range(count)]
        statuses = Counter(trip.fit.status for trip in trips if trip.fit.status != "converged")
        notes = [
            f"{sum(trip.is_miss for trip in trips)} of {count} missed",
            *(f"{number} {status}" for status, number in statuses.items()),
            *(
                f"seed {t.seed}: {t.error:.2g} against {t.true_error:.2g}, {t.fit.status}"
                for t in trips
                if t.is_miss
            ),
        ]
        yield Row(f"{name}, a round trip", (time.perf_counter() - started) / count, note="; ".join(notes))


def round_trip(name: str, seed: int) -> Trip:
    rng = np.random.default_rng([seed, len(name)])
    while True:  # until the drawn model has a price at every quote
        vol = float(_log_uniform(rng, 0.05, 1.5))
        maturities = np.geomspace(_log_uniform(rng, 1, 30) / 365, _log_uniform(rng, 0.25, 10), _EXPIRIES)
        truth = _random_model(name, rng, vol, maturities)
        chain = _surface(truth, rng, vol, maturities, *(bool(seed & bit) for bit in (1, 2, 4)))
        if chain is not None and np.isfinite(true_loss := _loss_of(truth, chain)):
            fit = jaxvol.calibrate(
                chain, name, fixed=truth.static_values() if name == "piecewise-heston" else None
            )
            loss = fit.metrics["loss"] + fit.metrics.get("penalty", 0.0)
            return Trip(seed, truth, fit, loss**0.5 / vol, true_loss**0.5 / vol)


def _loss_of(model: Model, chain: jaxvol.Chain) -> float:
    objectives = objectives_for(Request(chain, type(model), FitOptions(), start=model))
    values = objectives[0].family.flatten(model)
    return evaluate(next(each for each in objectives if each.space.allows(values)), values).cost


def _log_uniform(rng: np.random.Generator, low: float, high: float, *shape: int) -> np.ndarray:
    return np.exp(rng.uniform(np.log(low), np.log(high), shape or None))


def _random_model(name: str, rng: np.random.Generator, vol: float, maturities: np.ndarray) -> Model:
    def factor(share: float, kappas: tuple[float, float]) -> dict[str, np.ndarray]:
        v0, theta = share * vol**2 * _log_uniform(rng, 0.5, 2, 2)
        sigma, rho = vol * _log_uniform(rng, 1, 6), rng.uniform(-0.9, 0.4)
        return {"v0": v0, "kappa": _log_uniform(rng, *kappas), "theta": theta, "sigma": sigma, "rho": rho}

    def level(*shape: int) -> dict[str, np.ndarray]:
        """A drift and a noise that move the long-run variance by a fraction of itself over the whole surface."""
        drift, noise = rng.uniform(-0.1, 0.4, shape or None), rng.uniform(0.01, 0.05, shape or None)
        return {
            "theta_drift": drift * vol**2 / maturities[-1],
            "theta_vol": noise * vol**2 / maturities[-1] ** 0.5,
        }

    one, slow, fast = factor(1.0, (0.3, 10)), factor(0.5, (0.3, 2)), factor(0.5, (4, 25))
    two = {key: np.array([fast[key], slow[key]]) for key in fast}
    heston, double = jaxvol.Heston(**one), jaxvol.DoubleHeston(**two)
    rates = _log_uniform(rng, 0.5, 8, 2)
    match name:
        case "heston":
            return heston
        case "bates":
            size = vol * rng.uniform([-0.8, 0.2], [0.2, 0.8])
            return jaxvol.Bates(
                **one, jump_rate=_log_uniform(rng, 0.1, 3), jump_mean=size[0], jump_vol=size[1]
            )
        case "double-heston":
            return double
        case "piecewise-heston":
            flat = jaxvol.PiecewiseHeston.from_inner(heston, breaks=_BREAKS)
            trend = np.linspace(0, 1, len(flat.kappa))
            return flat.replace(
                **{key: one[key] * _log_uniform(rng, 0.6, 1.6) ** trend for key in ("theta", "sigma")}
            )
        case "fractional-double-heston":
            sizes = {key: two[key] for key in ("v0", "kappa", "theta", "sigma")}
            noise = {"xi": rng.choice([-1.0, 1.0]), "epsilon": 1e-5, "hurst": 0.5}
            return jaxvol.FractionalDoubleHeston(
                **sizes, **noise, rho=slow["rho"], sigma_s=vol * rng.uniform(0.1, 0.4)
            )
        case "he-chen":
            return jaxvol.HeChen.from_inner(heston).replace(**level())
        case "regime-he-chen":
            plain = jaxvol.RegimeHeChen.from_inner(jaxvol.HeChen.from_inner(heston))
            return plain.replace(
                **level(), v_bar=one["theta"] * _log_uniform(rng, 0.5, 2, 2), switch_rates=rates
            )
        case "ndh":
            return jaxvol.NDH.from_inner(double).replace(**level(2), v_noise=level(2)["theta_vol"])
        case "mrsndh":
            double_plain = jaxvol.MRSNDH.from_inner(jaxvol.NDH.from_inner(double))
            return double_plain.replace(**level(2, 2), v_noise=level(2, 2)["theta_vol"], switch_rates=rates)
        case "rough-heston":
            return jaxvol.RoughHeston(**one | {"sigma": one["sigma"] / 2}, hurst=rng.uniform(0.05, 0.45))
        case "garch-diffusion":  # whose sigma multiplies the variance, and not its root
            return jaxvol.GarchDiffusion(**one | {"sigma": one["sigma"] / vol}, formula="exact")
        case "regime-heston":
            sigma = one["sigma"] * np.array([0.5, 1.2])
            return jaxvol.RegimeHeston(**one | {"sigma": sigma}, switch_rates=rates, formula="exact")
        case "non-affine":
            return jaxvol.NonAffine(**two | {"sigma": two["sigma"] / vol}, formula="exact")
    raise jaxvol.InputError(f"There are no round trips for {name}. Choose from: {', '.join(SURFACES)}.")


def _surface(
    truth: Model,
    rng: np.random.Generator,
    vol: float,
    maturities: np.ndarray,
    is_noisy: bool,
    is_raw: bool,
    is_wide: bool,
) -> jaxvol.Chain | None:
    """A matrix has the same strikes at every maturity, so its short wings are worth next to nothing."""
    maturity, steps = maturities[:, None], np.linspace(-1, 0.7, _STRIKES) * (2.5 if is_wide else 1.0)
    strike = 100 * np.exp(steps * vol * (1.5 * np.sqrt(maturity) if is_raw else 0.8 + 0 * maturity))
    vols = np.asarray(jaxvol.model_vol(truth, spot=100.0, strike=strike, maturity=maturity))
    vols = vols + is_noisy * 0.005 * vol * rng.standard_normal(vols.shape)  # 0.1 points on vols of 20%
    table = pd.DataFrame(
        {"maturity": maturities.repeat(_STRIKES), "strike": strike.ravel(), "iv": vols.ravel()}
    )
    table = table.dropna().assign(spot=100.0, rate=0.0)
    if len(table) < vols.size / 2:
        return None
    if not is_raw:
        return jaxvol.read_chain(table.assign(dividend_yield=0.0), vol_unit="decimal")
    sides = pd.concat([table.assign(type="call"), table.assign(type="put")])
    strikes, years, ivs = sides[["strike", "maturity", "iv"]].to_numpy().T
    price = black_price(100.0, strikes, years, ivs, sides["type"].to_numpy() == "call")
    return jaxvol.read_chain(sides.drop(columns="iv").assign(bid=0.99 * price, ask=1.01 * price))


if __name__ == "__main__":
    asked = dict(argument.partition("=")[::2] for argument in sys.argv[1:])
    for row in run({name: int(count or SURFACES.get(name, 1)) for name, count in asked.items()} or SURFACES):
        print(f"{row.work}, {row.seconds:.2g} s: {row.note}", flush=True)
