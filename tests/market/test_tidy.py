import dataclasses
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from jaxvol.errors import InputError
from jaxvol.market import ReadOptions, read_chain
from jaxvol.numerics.black import black_price


def model_quotes():
    """One day to thirty years, out to six standard deviations, on a sharply bent smile."""
    maturity, z = (grid.ravel() for grid in np.meshgrid([1 / 365, 0.1, 1, 30], np.linspace(-6, 6, 25)))
    forward, strike = (
        100 * np.exp(0.02 * maturity),
        100 * np.exp(0.02 * maturity + 0.2 * z * np.sqrt(maturity)),
    )
    table = pd.DataFrame({"strike": strike, "maturity": maturity, "type": np.where(z > -2, "call", "put")})

    def mixture(contract):  # of two lognormals, so free of arbitrage
        return 0.9 * black_price(*contract, 0.1, z > -2) + 0.1 * black_price(*contract, 0.4, z > -2)

    return table.assign(price=np.exp(-0.03 * maturity) * mixture((forward, strike, maturity))), forward


@pytest.mark.parametrize("carry", ["columns", "options", "forward"])
def test_model_prices_keep_every_row_in_order(carry):
    table, forward = model_quotes()
    given = {"spot": 100, "rate": 0.03, "dividend_yield": 0.01}
    columns = {"columns": given, "options": {}, "forward": {"forward": forward, "rate": 0.03}}[carry]
    chain = read_chain(table.assign(**columns), **(given if carry == "options" else {}))
    assert chain.dropped == {}
    pd.testing.assert_frame_equal(chain.quotes[table.columns], table, check_dtype=False)
    np.testing.assert_allclose(chain.quotes.forward, forward)
    from_vols = read_chain(table.drop(columns="price").assign(iv=chain.quotes.iv, **given))
    np.testing.assert_allclose(from_vols.quotes.price, table.price, rtol=1e-9)


def test_model_prices_keep_both_sides_unless_told(known):
    q = known.quotes()
    table = q.drop(columns=["bid", "ask"]).assign(price=(q.bid + q.ask) / 2, spot=4000, rate=0.05)
    known.check(read_chain(table), quotes=78)
    known.check(read_chain(table, sides="otm"))


def test_weights_and_the_columns_of_a_chain(known, read):
    chain = read(known.vols().assign(weight=np.arange(39)))
    assert list(chain.quotes.weight) == list(range(39))
    assert (
        " ".join(chain.quotes)
        == "row expiry maturity strike type spot forward discount price bid ask iv weight"
    )
    assert list(chain.quotes.expiry.unique()) == ["36d", "99d", "281d"]
    assert chain.quotes.bid.isna().all()


@pytest.mark.parametrize(
    ("column", "cell"),
    [
        *[("strike", cell) for cell in ("abc", "", "-5", "inf", "nan")],
        *[("iv", "0.2x"), ("iv", "-0.2"), ("days", "soon"), ("days", ""), ("type", "cal"), ("type", "")],
        *[("spot", "0"), ("spot", ""), ("rate", "#REF!"), ("rate", "5"), ("weight", "-1")],
    ],
)
@pytest.mark.parametrize("position", [0, 7, 38])
def test_a_bad_cell_is_one_error_with_its_row(known, read, column, cell, position):
    table = known.vols().assign(weight=1).astype(str)
    table.loc[position, column] = cell
    with pytest.raises(
        InputError, match=rf"chain.csv, row {position + 2}: '{column}' is .* Correct the cell"
    ):
        read(table)


@pytest.mark.parametrize("line", ["36,3,725,0.2,call,4000,0.05,0.02", "36,3725,0.2,call,4000"])
def test_a_ragged_row_is_not_read_out_of_place(known, read, line):
    with pytest.raises(InputError, match="row 41: the row does not line up"):
        read(known.vols().to_csv(index=False) + line)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ("strike", "no strike column"),
        ("iv", "no price, bid and ask, or iv column"),
        ("days", "no maturity, days or expiry column"),
        ("spot", "no spot or forward.*spot"),
        ("rate", "no rate.*rate"),
    ],
)
def test_a_missing_column(known, read, column, message):
    with pytest.raises(InputError, match=message):
        read(known.vols().drop(columns=column))


def test_nothing_left(known, read):
    with pytest.raises(InputError, match=r"No quotes are left.*expired: 39"):
        read(known.vols().assign(days=0))
    with pytest.raises(InputError, match=r"maturity too long: 39.*Raise max_days"):
        read(known.vols(), max_days=5)


@pytest.mark.parametrize("options", [{}, {"sides": "both"}, {"american": True}])
def test_to_csv_reads_back(known, read, tmp_path, options):
    for chain in (read(known.quotes(), **options), read(known.vols(), **options)):
        chain.to_csv(tmp_path / "tidy.csv")
        for again in (read_chain(tmp_path / "tidy.csv"), read_chain(chain.quotes, date=chain.date)):
            pd.testing.assert_frame_equal(again.quotes, chain.quotes, rtol=1e-12)
            assert again.date == chain.date


def test_a_newer_format_is_refused(known, read):
    with pytest.raises(InputError, match=r"format 2.*Upgrade"):
        read(known.vols().assign(jaxvol_format=2))


def test_select_and_summary(known, read):
    chain = read(known.quotes())
    short = chain.select(chain.quotes.maturity < 0.5)
    summary = json.loads(json.dumps(short.to_dict(), allow_nan=False))
    assert summary["dropped"] == {"in the money": 39, "not selected": 13}
    assert [(e["expiry"], e["quotes"]) for e in summary["expiries"]] == [
        ("2024-04-19", 13),
        ("2024-06-21", 13),
    ]
    assert repr(short) == "<Chain chain.csv on 2024-03-14: 26 of 78 quotes, 2 expiries, 36 to 99 days>"
    for mask in ([True], np.zeros(39, bool), np.arange(39)):
        with pytest.raises(InputError):
            chain.select(mask)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dividend_yld": 0.01}, "Did you mean 'dividend_yield'"),
        ({"spot": -1}, "spot must be above zero"),
        ({"spot": float("nan")}, "spot must be a finite number"),
        ({"date": "01/02/2024"}, "YYYY-MM-DD"),
        ({"sides": "call"}, "Did you mean 'calls'"),
        ({"american": "no"}, "true or false"),
        ({"min_days": 9, "max_days": 3}, "Swap them"),
        ({"columns": "K"}, "strike=K"),
    ],
)
def test_bad_options(known, options, message):
    with pytest.raises(InputError, match=message):
        read_chain(known.vols(), **options)


def test_options_have_help_and_import_nothing_heavy():
    assert all(option.metadata["help"] for option in dataclasses.fields(ReadOptions))
    code = "import sys, jaxvol.market.options; print({'pandas', 'numpy', 'jax'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
