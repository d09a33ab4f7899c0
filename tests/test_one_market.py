"""Seeded properties of one market through time, across models, parts and engines."""

import datetime

import numpy as np
import pandas as pd
import pytest

import jaxvol
from jaxvol.contracts import American, Barrier, European
from jaxvol.models.local_vol import LocalVol
from jaxvol.models.parts.leverage import Leveraged

pytestmark = pytest.mark.usefixtures("full_speed")
TODAY = datetime.date(2025, 3, 3)
SLOW = pytest.mark.slow


def day(count):
    return str(TODAY + datetime.timedelta(int(count)))


def random_model(name, rng):
    """Every draw of one name has the same shapes, and so shares compiled code."""
    core, *parts = name.split("+")
    vol, times = rng.uniform(0.2, 0.35), np.sort(rng.choice(np.arange(40.5, 200), 2, replace=False)) / 365
    heston = jaxvol.Heston(
        v0=vol**2, kappa=rng.uniform(1, 3), theta=0.07, sigma=rng.uniform(0.2, 0.5), rho=-0.6
    )
    vols = rng.uniform(0.2, 0.35, (3, 1)) * [1.5, 1.0, 0.8]
    surface = LocalVol(times=[*times, 1.0], knots=[[-0.6, 0.0, 0.5]] * 3, vols=vols)
    steps, knots = np.linspace(0, 1.5, 97)[1:] ** 2, np.tile([-0.6, 0.5], (96, 1))
    variances = vol**2 * np.exp(-knots * steps[:, None] / 2)
    pieces = {"kappa": [2, 1], "theta": [0.04, 0.1], "sigma": [0.5, 0.3], "rho": [-0.7, -0.2]}
    model = {
        "flat": jaxvol.BlackScholes(sigma=vol),
        "heston": heston,
        "bates": jaxvol.Bates(**vars(heston), jump_rate=0.5, jump_mean=-0.1, jump_vol=0.1),
        "pieces": jaxvol.PiecewiseHeston(v0=vol**2, breaks=[0.2], **pieces),
        "surface": surface,
        "leverage": Leveraged(model=heston, surface=surface, times=steps, knots=knots, variances=variances),
    }[core]
    if "clock" in parts:
        model = jaxvol.Clocked(model=model, times=[*times, 1.0], speeds=rng.uniform(0.4, 2.5, 3))
    if "events" in parts:
        model = jaxvol.WithEvents(model=model, times=times + 3 / 365, move=rng.uniform(0.03, 0.08, 2))
    return model


def random_market(name, seed):
    """A stock with uneven rates, and quarterly dividends of which the first three are cash."""
    rng = np.random.default_rng(seed)
    days, paid = np.array([60, 200, 500]), rng.integers(35, 80) + 91 * np.arange(6)
    dividends = [{"date": day(each), "maturity": each / 365, "amount": rng.uniform(0.8, 2)} for each in paid]
    curve = jaxvol.Curve(
        spot=100.0,
        maturities=days / 365,
        rates=rng.uniform(0.02, 0.05, 3),
        dividends=[(row["maturity"], row["amount"]) for row in dividends],
    )
    expiries = [
        {"expiry": day(count), "maturity": t, "forward": curve.forward(t), "discount": curve.discount(t)}
        for count, t in zip(days, days / 365, strict=True)
    ]
    data = {"date": day(0), "spot": 100.0, "expiries": expiries, "dividends": dividends, "cash_until": 0.72}
    return jaxvol.Market.of({"model": random_model(name, rng).to_dict(), "data": data}), rng


def cases(*rows):
    return [
        pytest.param(*row, id="-".join(row), marks=[SLOW] * (index > 0)) for index, row in enumerate(rows)
    ]


@pytest.mark.parametrize(
    "name",
    [
        "heston+clock+events",
        *(pytest.param(x, marks=SLOW) for x in ("pieces+clock", "surface+events", "leverage")),
    ],
)
def test_rolling_twice_is_rolling_once(name):
    for seed in range(1 if name in ("pieces+clock", "leverage") else 6):
        market, rng = random_market(name, seed)
        first, second = np.sort(rng.choice(np.arange(1, 250), 2, replace=False))
        terms = {"strike": np.array([80.0, 100.0, 115.0]), "expiry": np.array([[day(270)], [day(700)]])}
        once, between = market.roll(day(second)), market.roll(day(first))
        # A shift in between, which changes no model, keeps the two rolls from being merged into one.
        twice = between.shift(spot=1e-15).roll(day(second))
        assert twice.date == once.date
        tolerance = 1e-3 if name == "leverage" else 1e-9  # a leverage's table takes new steps at each roll
        np.testing.assert_allclose(twice.price(**terms), once.price(**terms), atol=tolerance)
        np.testing.assert_allclose(between.roll(day(second)).price(**terms), once.price(**terms), atol=1e-9)


ROWS = {
    "european": {"strike": 95.0, "type": "put", "expiry": day(300)},
    "digital": {"strike": 105.0, "type": "call", "expiry": day(300)},
    "american": {"strike": 105.0, "type": "put", "expiry": day(300)},
    "barrier": {"strike": 95.0, "type": "call", "lower": 85.0, "expiry": day(300)},
    "touch": {"upper": 120.0, "expiry": day(300)},
    "asian": {"strike": 98.0, "type": "call", "fixings": f"{day(100)} {day(200)} {day(300)}"},
}


@pytest.mark.parametrize(
    ("name", "style", "method"),
    cases(
        ("heston+clock+events", "european", "auto"),
        ("pieces+events", "digital", "auto"),
        ("surface+events", "european", "auto"),
        ("leverage", "european", "auto"),
        ("flat+clock+events", "american", "pde"),
        ("surface+events", "barrier", "pde"),
        ("heston+clock", "touch", "pde"),
        ("bates+clock+events", "asian", "simulation"),
    ),
)
def test_theta_and_delta_meet_roll_and_shift(name, style, method):
    book = jaxvol.read_book(pd.DataFrame([ROWS[style] | {"style": style}]))
    settings = {"auto": {}, "pde": {"resolution": 1}, "simulation": {"paths": 40_000, "steps": 64}}[method]
    tolerance = {"auto": 2e-3, "pde": 0.01, "simulation": 0.1}[method] * (5 if name == "leverage" else 1)
    years, move = (2 / 365, 0.01) if method == "simulation" else (0.2 / 365, 0.003)
    market = random_market(name, 0)[0].roll(day(3))

    def price(moved):
        return moved.value(book, **settings)["price"].item()

    for sticky in ["moneyness", "local-vol"][: 1 + (name.split("+")[0] in ("surface", "leverage"))]:
        row = market.value(book, sticky=sticky, **settings).iloc[0]
        assert (row["status"], row["sticky"]) == ("ok", sticky)
        up, down = (price(market.shift(spot=step, sticky=sticky)) for step in (move, -move))
        assert row["delta"] == pytest.approx((up - down) / (200 * move), rel=tolerance / 2)
    assert row["theta"] == pytest.approx((price(market.roll(years)) - row["price"]) / years, rel=tolerance)


@SLOW
def test_every_simulated_contract_has_a_theta_though_events_and_dividends_follow_it():
    early = {"expiry": day(30), "fixings": f"{day(10)} {day(20)} {day(30)}"}
    rows = [
        {name: early.get(name, x) for name, x in row.items()} | {"style": style}
        for style, row in ROWS.items()
    ]
    market = random_market("flat+clock+events", 0)[0]
    book = jaxvol.read_book(pd.DataFrame(rows))
    simulated, others = market.value(book, method="simulation", paths=40_000), market.value(book)
    np.testing.assert_allclose(simulated["theta"], others["theta"], rtol=0.15, atol=0.1)
    assert simulated["theta"].notna().all()


@pytest.mark.parametrize(
    "name", ["flat+clock+events", *(pytest.param(x, marks=SLOW) for x in ("surface", "heston"))]
)
def test_no_american_loses_value_by_expiring_later(name):
    for seed in range(1 if name == "heston" else 3):
        market, rng = random_market(name, seed)
        # Just before and after a dividend in cash, the last such, and one in proportion to the price.
        maturity = (market.curve.dividends[[0, 2, 3], :1] + [-1e-3, 1e-3]).ravel()
        options = American(
            strike=rng.uniform(85, 120, (2, 1)), is_call=np.array([[True], [False]]), maturity=maturity
        )
        result = market.value(options, resolution=1)
        assert not result.status.any()
        assert (np.diff(result.price) > -(result.error[:, 1:] + result.error[:, :-1])).all()


@pytest.mark.parametrize(
    ("name", "method"),
    cases(
        ("flat+clock+events", "pde"),
        ("surface+events", "pde"),
        ("heston", "pde"),
        ("heston", "simulation"),
        ("surface+events", "simulation"),
    ),
)
def test_every_engine_reprices_the_same_europeans(name, method):
    market = random_market(name, 1)[0]
    for years in (0.3, 1.2):  # with cash still to come, and after a dividend in proportion to the price
        terms = {"strike": np.array([85.0, 100.0]), "maturity": years, "is_call": False}
        right = market.price(**terms)
        # Watched on one date, a put that is knocked out above its strike is the plain put.
        for contract in (European(**terms), Barrier(**terms, upper=110.0, monitoring=[years])):
            found = market.value(contract, method=method)
            assert (abs(found.price - right) < 4 * found.error + 2e-4 * right).all(), (contract, found, right)
            assert (found.error < 0.02 * right).all()
    if method == "simulation":
        paths = jaxvol.simulate_paths(market.model, curve=market.curve, times=[0.3, 1.2], paths=50_000).spot
        payoffs = market.curve.discount(0.3) * np.maximum(100 - np.asarray(paths)[:, 0], 0)
        right = market.price(strike=100.0, maturity=0.3, is_call=False)
        assert abs(payoffs.mean() - right) < 4 * payoffs.std() / 50_000**0.5
