"""A refusal asks all its questions at once, what it suggests works, and no file gives another exception."""

import contextlib
import io
import random
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxvol import InputError, read_chain

SAMPLES = sorted(path for path in (Path(__file__).parent / "cases").glob("*.*"))
ANSWERS = {
    **{"date": "2024-03-14", "expiry": "2024-06-21", "spot": 4000, "rate": 0.05, "date_order": "dmy"},
    **{"vol_unit": "percent", "rate_unit": "percent", "maturity_unit": "days", "expiry_day": "third-friday"},
    **{"call_code": "1", "underlying": "AAA", "decimal": "comma"},
}


def spoilt(known):
    """Files, each with the options that its one refusal must name."""
    q, one, vols = known.quotes(), known.quotes(days=[99]), known.vols(days=[7, 30])
    calls = one[one.type == "call"]
    twice = pd.concat([q.assign(ticker="AAA"), q.assign(ticker="BBB")])
    return [
        (one.drop(columns=["date", "expiry"]), "expiry date"),
        (calls.drop(columns=["date", "expiry"]), "expiry date spot rate"),
        (twice.drop(columns="date"), "date underlying"),
        (pd.concat([twice, twice.assign(date="2024-03-15")]), "date underlying"),
        (
            twice.drop(columns="date").assign(expiry=[f"{day:%Y%m}" for day in twice.expiry]),
            "expiry_day date underlying",
        ),
        (
            vols.rename(columns={"days": "term"}).assign(iv=3, rate=0.5, dividend_yield=0),
            "maturity_unit rate_unit vol_unit",
        ),
        (
            vols.drop(columns=["days", "spot"]).assign(date="01/02/2024", expiry="04/06/2024"),
            "date_order spot rate",
        ),
        (vols.assign(type=(vols.strike > 4000).astype(int)).drop(columns="rate"), "call_code rate"),
        (q.assign(Strike_=q.strike + 1, Expiry_="2024-12-20").drop(columns="date"), "columns date"),
    ]


@pytest.mark.parametrize("case", range(9))
def test_following_one_refusal_gives_a_chain(known, read, case):
    table, expected = spoilt(known)[case]
    with pytest.raises(InputError) as refusal:
        read(table)
    asked, _, columns_read = str(refusal.value).partition("Columns read: ")
    assert "strike=" in columns_read
    named = dict(re.findall(r"\b([a-z_]+)=(?:'([^']*)')?", re.sub(r"(?<=columns=')[^']*", "", asked)))
    assert set(named) == set(expected.split())
    columns = re.search("columns='([^']*)'", asked)
    chain = read(table, **{name: columns[1] if name == "columns" else ANSWERS[name] for name in named})
    assert len(chain) >= 13


def test_an_underlying_is_suggested_only_if_a_column_names_one(known, read):
    q = known.quotes(days=[99])
    both = pd.concat([q, q.assign(**{name: q[name] * 0.7 for name in ("strike", "bid", "ask")})])
    with pytest.raises(InputError, match="mix underlyings") as refusal:
        read(both)
    assert "underlying=" not in str(refusal.value)
    known.check(read(both, spot=4000), quotes=13)
    both["Kohde"] = np.repeat(["Iso", "Pieni"], len(q))
    with pytest.raises(InputError, match=r"underlying=.*'Kohde' holds 'Iso', 'Pieni'"):
        read(both)
    known.check(read(both, underlying="Iso"), quotes=13)


def test_many_days_point_to_what_reads_them(known, read):
    with pytest.raises(InputError, match=r"jaxvol run.*read_days"):
        read(pd.concat([known.quotes(), known.quotes().assign(date="2024-03-15")]))


def test_reading_under_strict_floating_point(known, read):
    with np.errstate(all="raise"):
        chain = read(known.quotes(), american=True, dividends={"2024-05-01": 10})
        assert chain.to_dict()["quotes"] == 39 and chain.curve.forward(0.5) > 4000


JUNK = (
    *(
        "",
        " ",
        "0",
        "-1",
        "1e308",
        "1e-320",
        "nan",
        "inf",
        "%",
        "5%",
        '"',
        "null",
        "true",
        "[]",
        "{}",
        "\0",
        "#",
    ),
    *(
        "C",
        "put",
        "ATM",
        "25RR",
        "3M",
        "0d",
        "202513",
        "202504",
        "2025-02-30",
        "9999-12-31",
        "1900-01-01",
        "01/02/03",
    ),
    *(
        "strike",
        "bid",
        "date",
        "expiry",
        "iv",
        "days",
        "symbol",
        "rate",
        "Kohde",
        "買",
        "1741044600000",
        "9" * 30,
    ),
)


def mutated(data, draw):
    """Bytes, lines, cells or a whole column changed."""
    lines = [re.split(b"(?<=[,;:])", line) for line in data.split(b"\n")]
    for _ in range(draw.randint(1, 3)):
        row, junk = draw.choice([lines[0], draw.choice(lines)]), draw.choice(JUNK).encode()
        at, kind = draw.randrange(len(row)), draw.randrange(8)
        for cells in lines if kind < 2 else lines[1:] if kind < 4 else [row]:
            if at < len(cells) and kind in (0, 4):
                cells[at] = b""
            elif at < len(cells) and kind == 1:
                cells.insert(0, cells[at].rstrip(b",;:") + (cells[0][-1:] if len(cells) > 1 else b""))
            elif at < len(cells):
                cells[at] = junk + re.sub(b"[^,;:]", b"", cells[at])
        if kind == 5:
            lines = lines[: draw.randint(1, len(lines))]
        elif kind == 6:
            lines.insert(draw.randrange(len(lines)), list(draw.choice(lines)))
    changed = bytearray(b"\n".join(map(b"".join, lines)))
    if changed and draw.random() < 0.1:
        changed[draw.randrange(len(changed))] = draw.randrange(256)
    return bytes(changed)


def fuzz(seed):
    draw = random.Random(seed)
    sample = draw.choice(SAMPLES)
    file = io.BytesIO(mutated(sample.read_bytes(), draw))
    file.name = sample.name
    facts = {"date": "2025-03-03", "expiry": "2025-05-16", "spot": 100, "rate": 0.04, "american": True}
    options = {name: value for name, value in facts.items() if draw.random() < 0.15}
    with contextlib.suppress(InputError):
        q = read_chain(file, **options).quotes
        numbers = q[["maturity", "strike", "spot", "forward", "discount", "price", "iv"]].to_numpy()
        assert np.isfinite(numbers).all() and (numbers > 0).all()
        return True
    return False


@pytest.mark.filterwarnings("error")
def test_a_damaged_file_gives_a_chain_or_an_input_error():
    assert 40 < sum(map(fuzz, range(600))) < 500  # both ends of the reader are reached
