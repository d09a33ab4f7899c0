"""Populations, distinct maturities and implied vols, beside QuantLib and PyFENG."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pyfeng
import QuantLib as ql

import jaxvol
from experiments.benchmarks import peer
from experiments.benchmarks.harness import SPX, Row, peak_memory, seconds
from jaxvol.chain_pricer import chain_contracts
from jaxvol.numerics.black import black_implied_vol, black_price

FIT = {"v0": 0.0229, "kappa": 4.4717, "theta": 0.0365, "sigma": 0.9857, "rho": -0.6983}
ENGINE = "ExponentialFittingHestonEngine"


def run() -> list[Row]:
    return [*_population(), *_surfaces(), *_one_contract(), _distinct_maturities(), _implied_vols()]


def _timed(work: Callable[[], Any], repeats: int) -> tuple[np.ndarray, float, str]:
    """The result, the median time, and the first call's extra time in words."""
    start = time.perf_counter()
    result = np.asarray(work())
    first = time.perf_counter() - start
    warm = seconds(lambda: jax.block_until_ready(work()), repeats)
    return result, warm, f"compile {first - warm:.1f} s"


def _once(work: Callable[[], Any]) -> tuple[np.ndarray, float]:
    start = time.perf_counter()
    result = work()
    elapsed = time.perf_counter() - start
    return np.array(result), elapsed


def _population() -> list[Row]:
    chain, rng = jaxvol.read_chain(SPX), np.random.default_rng(0)
    contracts, forward = chain_contracts(chain), chain.quotes["forward"].to_numpy()
    sets = [{name: value * rng.uniform(0.8, 1.2) for name, value in FIT.items()} for _ in range(256)]
    models = jax.device_put(jaxvol.Heston(**{name: [one[name] for one in sets] for name in FIT}))
    exact = np.array([jaxvol.price(jaxvol.Heston(**one), **contracts) for one in sets])

    def error(prices: np.ndarray) -> str:
        return f"{(abs(prices - exact) / forward).max():.0e}"

    pricer, quantlib = jaxvol.ChainPricer(chain), peer.pricer(peer.read(SPX))
    mapped, work = jax.jit(jax.vmap(pricer)), "256 parameter sets through ChainPricer"
    runs = {
        work: _timed(lambda: pricer(models), 101),
        f"{work}, inside jit and vmap": _timed(lambda: mapped(models), 101),
    }
    peers = {
        ENGINE: lambda: quantlib(sets),
        "PyFENG HestonCos": lambda: [_pyfeng(pyfeng.HestonCos, one, chain) for one in sets],
        "PyFENG HestonFft": lambda: [_pyfeng(pyfeng.HestonFft, one, chain) for one in sets],
    }
    rows = []
    for name, peer_prices in peers.items():
        theirs, their_time = _once(peer_prices)
        for label in runs if name == ENGINE else [work]:
            ours, ours_time, compiling = runs[label]
            note = f"error/forward {error(ours)}, peer {error(theirs)}; {compiling}"
            rows.append(Row(label, ours_time, name, their_time, note))
    return rows


def _surfaces() -> list[Row]:
    """A training set. QuantLib prices every hundredth surface, and its time is multiplied by 100."""
    ranges = {
        "v0": (0.005, 0.25),
        "kappa": (0.1, 8),
        "theta": (0.005, 0.25),
        "sigma": (0.05, 1.5),
        "rho": (-0.95, 0.3),
    }
    rng, days = np.random.default_rng(0), np.array([36, 110, 219, 329, 438, 548, 657, 730])
    values = {name: rng.uniform(*ends, 10_000) for name, ends in ranges.items()}
    strike, maturity = np.linspace(0.5, 1.5, 11), days[:, None] / 365
    grid: dict[str, Any] = {"spot": 1.0, "strike": strike, "maturity": maturity}
    models = jaxvol.Heston(**values)
    ours, ours_time, compiling = _timed(lambda: jaxvol.model_vol(models, **grid), 3)

    sets = [{name: float(each[i]) for name, each in values.items()} for i in range(0, len(ours), 100)]
    exact = np.array([jaxvol.model_vol(jaxvol.Heston(**one), **grid) for one in sets])
    flat: dict[str, Any] = {"spot": 1.0, "rate": 0.0, "dividend_yield": 0.0}
    quantlib = peer.pricer(
        [flat | {"days": d, "strike": k, "type": "call" if k >= 1 else "put"} for d in days for k in strike]
    )
    prices, their_time = _once(lambda: quantlib(sets))
    theirs = black_implied_vol(prices.reshape(exact.shape), 1.0, strike, maturity, strike >= 1)
    their_misses = (~(abs(theirs - exact) < 0.01)).any((1, 2)).mean()
    note = (
        f"largest gap to each set alone {abs(ours[::100] - exact).max():.0e}, {np.isnan(ours).sum()} NaN; "
        f"the peer has a vol missing or a point off in {their_misses:.0%} of the surfaces; "
        f"{compiling}; {peak_memory()}"
    )
    work = "model_vol, 10,000 random Heston sets on 8 by 11 contracts"
    return [
        Row(work, ours_time, f"{ENGINE}, from 100 of the sets", 100 * their_time, note),
        Row(work, ours_time, "QuantLib's local Heston fit", seconds(lambda: peer.local_fit(SPX), 3)),
    ]


def _pyfeng(kind: Any, parameters: dict[str, float], chain: Any) -> np.ndarray:
    v0, kappa, theta, sigma, rho = parameters.values()
    model = kind(v0, vov=sigma, rho=rho, mr=kappa, theta=theta, is_fwd=True)
    maturity, strike, forward, discount = (
        chain.quotes[["maturity", "strike", "forward", "discount"]].to_numpy().T
    )
    sign, prices = np.where(chain.quotes["type"] == "call", 1, -1), np.empty(len(chain))
    for expiry in np.unique(maturity):
        rows = maturity == expiry
        prices[rows] = model.price(strike[rows], forward[rows][0], expiry, cp=sign[rows])
    return discount * prices


def _one_contract() -> list[Row]:
    """They take turns. The peer prices a new option with a ready engine, or a ready option with new parameters."""
    flat: dict[str, Any] = {"spot": 100.0, "strike": 105.0, "rate": 0.02, "dividend_yield": 0.01}
    row, sets = flat | {"days": 365, "type": "call"}, [FIT, peer.START] * 100
    models, ready = [jaxvol.Heston(**one) for one in sets], peer.pricer([row])
    engines = [ql.ExponentialFittingHestonEngine(peer.heston([row], one)) for one in sets]
    works: dict[str, Callable[[], Any]] = {
        "ours": lambda: [float(jaxvol.price(model, maturity=1.0, **flat)) for model in models],
        "a new option": lambda: [peer.option(row, engine).NPV() for engine in engines],
        "a ready option": lambda: ready(sets),
    }
    gap = np.ptp([np.ravel(work()) for work in works.values()], 0).max() / 100
    turns = [[seconds(work, 1) / len(sets) for work in works.values()] for _ in range(41)]
    ours, *theirs = np.median(turns, 0)
    return [
        Row("one price of plain numbers", ours, f"{ENGINE}, {label}", their_time, f"gap/spot {gap:.0e}")
        for label, their_time in zip(list(works)[1:], theirs, strict=True)
    ]


def _distinct_maturities() -> Row:
    """QuantLib counts whole days, so the maturities are 1 to 10,000 days."""
    rng = np.random.default_rng(0)
    days = rng.permutation(10_000) + 1
    strike = 100 * np.exp(0.2 * np.sqrt(days / 365) * rng.uniform(-2.5, 1.5, len(days)))
    flat: dict[str, Any] = {"spot": 100.0, "rate": 0.02, "dividend_yield": 0.01}
    quantlib = peer.pricer(
        [flat | {"days": d, "strike": k, "type": "call"} for d, k in zip(days, strike, strict=True)]
    )
    theirs, their_time = _once(lambda: quantlib([FIT])[0])
    price = jax.jit(lambda model, k, t: jaxvol.price(model, strike=k, maturity=t, **flat))
    arguments = jax.device_put((jaxvol.Heston(**FIT), strike, days / 365))
    ours, ours_time, compiling = _timed(lambda: price(*arguments), 21)
    note = f"gap/spot {abs(ours - theirs).max() / 100:.0e}; {compiling}"
    return Row("price under jit, 10,000 different maturities", ours_time, ENGINE, their_time, note)


def _implied_vols() -> Row:
    quotes = jaxvol.read_chain(SPX).quotes.sample(1_000_000, replace=True, random_state=0)
    forward, strike, maturity, vol = (
        quotes[name].to_numpy() for name in ("forward", "strike", "maturity", "iv")
    )
    vol, is_call = (
        vol * np.random.default_rng(0).uniform(0.8, 1.2, len(vol)),
        (quotes["type"] == "call").to_numpy(),
    )
    prices = black_price(forward, strike, maturity, vol, is_call)
    columns = [column.tolist() for column in (np.where(is_call, 1, -1), strike, forward, prices)]
    theirs, their_time = _once(lambda: list(map(ql.blackFormulaImpliedStdDev, *columns)))
    contracts = jax.device_put({"spot": forward, "strike": strike, "maturity": maturity, "is_call": is_call})
    on_device = jax.device_put(prices)
    ours, ours_time, compiling = _timed(lambda: jaxvol.implied_vol(on_device, **contracts), 21)
    note = f"error {abs(ours - vol).max():.0e}, peer {abs(theirs / np.sqrt(maturity) - vol).max():.0e}; {compiling}"
    return Row("implied vol, a million quotes", ours_time, "blackFormulaImpliedStdDev", their_time, note)
