import numpy as np
import pandas as pd
import pytest

from jaxvol.errors import InputError
from jaxvol.market import read_chain
from jaxvol.numerics.black import black_price

DENSE = range(3500, 4501, 20)


def shift(table, rows, amount):
    table.loc[rows, ["bid", "ask"]] += np.reshape(amount, (-1, 1))


def position(table, strike, kind):
    return table.index[(table.strike == strike) & (table.type == kind)][0]


def curve(chain):
    return pd.DataFrame(chain.to_dict()["expiries"])


def test_parity_recovers_the_carry_despite_a_stale_spot(known):
    chain = read_chain(known.quotes().assign(spot=4100))
    known.check(chain)
    np.testing.assert_allclose(curve(chain).rate, 0.05, atol=1e-5)
    assert any("looks stale" in note for note in chain.notes)
    assert read_chain(known.quotes()).quotes.spot[0] == pytest.approx(4000, abs=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_parity_resists_stale_and_wild_quotes(known, seed):
    random = np.random.default_rng(seed)
    table = known.quotes(strikes=DENSE)
    shift(table, table.index, random.normal(0, 0.05, len(table)))
    stale = table.index[(table.bid > 100) & (random.random(len(table)) < 0.2)]
    shift(table, stale, random.uniform(5, 300, len(stale)))
    found = curve(read_chain(table))
    np.testing.assert_allclose(found.forward, known.forward(found.maturity), atol=0.06)
    np.testing.assert_allclose(found.rate, 0.05, atol=1e-3)


def test_a_short_expiry_borrows_its_rate(known):
    table = known.quotes(days=[2, 99, 281], strikes=range(3940, 4061, 20))
    short = table.index[:14:2]
    shift(table, short, [0.2, 0.2, -0.1, 0.1, 0, -0.2, -0.1])  # alone, these imply a rate above -50%
    first = curve(read_chain(table, min_days=0)).iloc[0]
    assert first.rate == pytest.approx(0.05, abs=2e-3)
    assert first.forward == pytest.approx(known.forward(2 / 365), abs=0.1)


@pytest.mark.parametrize("stale_pair", [False, True])
@pytest.mark.parametrize("expiry", [0, 1, 2])
def test_an_expiry_without_good_pairs_is_interpolated(known, expiry, stale_pair):
    table = known.quotes()
    puts = table.index[(table.expiry == table.expiry.unique()[expiry]) & (table.type == "put")]
    shift(table, puts[-1:], 200)
    found = curve(read_chain(table.drop(puts[:-1] if stale_pair else puts), sides="calls"))
    np.testing.assert_allclose(found.forward, known.forward(found.maturity), rtol=1e-6)


def test_given_carry_takes_precedence(known):
    table = known.quotes()
    np.testing.assert_allclose(curve(read_chain(table, rate=0.04)).rate, 0.04)
    found = curve(read_chain(table.assign(rate=0.01), spot=4001, rate=0.05, dividend_yield=0.021))
    np.testing.assert_allclose(found.forward, 4001 * np.exp(0.029 * found.maturity))
    assert set(read_chain(table, expiry="2024-06-21", forward=4030).quotes.forward) == {4030}
    with pytest.raises(InputError, match="one forward= cannot serve"):
        read_chain(table, forward=4030)


def test_each_bad_quote_is_dropped_for_its_reason(known, read):
    table = known.quotes(days=[99], strikes=DENSE)
    at = {strike: position(table, strike, "put") for strike in range(3540, 3961, 60)}
    table.loc[at[3540], "bid"] = 0
    table.loc[at[3600], "ask"] = 0
    table.loc[at[3660], "bid"] += 1
    table.loc[at[3720], ["bid", "ask"]] = np.nan
    shift(table, [at[3780], at[3840], at[3900], at[3960]], [40, -40, 2, 5000])
    table = pd.concat(
        [table, table.loc[[position(table, 4200, "call")]], table[:1].assign(expiry=known.date)]
    )
    chain = read(table.assign(last=1))
    lines = {strike: index + 2 for strike, index in at.items()}
    assert {why: rows for why, rows in chain.dropped_rows.items() if why != "in the money"} == {
        "zero bid": (lines[3540],),
        "no ask": (lines[3600],),
        "crossed": (lines[3660],),
        "no price": (lines[3720],),
        "outlier": (lines[3780], lines[3840]),
        "arbitrage": (lines[3900],),
        "outside the no-arbitrage bounds": (lines[3960],),
        "duplicate": (104,),
        "expired": (105,),
    }
    assert sorted([*chain.quotes.row, *sum(chain.dropped_rows.values(), ())]) == list(range(2, 106))
    known.check(chain, quotes=43)
    assert len(read(table.assign(last=1), keep_outliers=True)) == 46


@pytest.mark.parametrize("row", [0, 1, 6, 12])
def test_a_wild_vol_among_given_ones(known, row):
    table = known.vols()
    table.loc[row, "iv"] = 0.9
    assert list(read_chain(table).dropped_rows.values()) == [(row,)]


def test_the_latest_snapshot_of_a_day_is_kept(known):
    late = known.quotes().assign(date="2024-03-14 15:45")
    early = late.assign(date="2024-03-14 10:00", bid=late.bid * 1.2, ask=late.ask * 1.2)
    known.check(read_chain(pd.concat([early, late])))


def test_sides(known):
    for sides, types in (("calls", {"call"}), ("puts", {"put"})):
        chain = read_chain(known.quotes(), sides=sides)
        known.check(chain)
        assert set(chain.quotes.type) == types
    known.check(read_chain(known.quotes(), sides="both"), quotes=78)
    quotes = read_chain(known.quotes()).quotes
    assert ((quotes.type == "call") == (quotes.strike > quotes.forward)).all()


def test_windows(known):
    table = known.quotes(days=[3, 36, 99], strikes=range(3000, 5001, 100), half_spread=0.01)

    def kept(**options):
        return read_chain(table, **options).quotes

    assert set(kept().expiry) == {"2024-04-19", "2024-06-21"}
    assert set(kept(min_days=36, max_days=36).expiry) == {"2024-04-19"}
    assert set(kept(expiry="2024-03-17").expiry) == {"2024-03-17"}  # a default gives way
    assert set(kept(min_moneyness=0.93, max_moneyness=1.03).strike) == {3800, 3900, 4000, 4100}
    assert set(kept(max_distance=0.1).strike) == set(range(3700, 4401, 100))
    assert kept(min_price=20).price.min() >= 20
    assert len(kept(min_delta=0.25)) < len(kept()) < len(kept(min_delta=0))
    assert set(kept(min_delta=0.25, max_days=36).strike) == {3900, 4000, 4100}


def test_the_wing_of_a_sparse_smile_is_not_an_outlier():
    strike = np.array([50, 70, 80, 90, 95, 100, 105, 110, 120, 150, 200])
    x = np.log(strike / 100) - 0.12
    vol = np.sqrt(0.02 + 0.2 * (np.hypot(x, 0.05) - 0.6 * x))  # SVI, turning up just before the last strikes
    price = black_price(100.0, strike, 0.5, vol, strike >= 100)
    table = pd.DataFrame({"strike": strike, "type": np.where(strike >= 100, "call", "put")})
    assert (
        read_chain(table.assign(maturity=0.5, forward=100, bid=price * 0.99, ask=price * 1.01)).dropped == {}
    )
