import datetime

import pytest

import jaxvol
from jaxvol import InputError


def test_several_sources_merge_in_date_order(known, tmp_path):
    good = known.quotes()
    good.assign(date="2024-03-15").to_csv(tmp_path / "later.csv")
    broken = good.assign(bid="oops")
    days = jaxvol.read_days([tmp_path / "later.csv", broken, good, good, broken.assign(date="2024-03-13")])
    assert [date.day for date in days] == [13, 14, 15]
    assert "'oops'" in str(days[datetime.date(2024, 3, 13)])
    known.check(days[known.date])
    assert list(jaxvol.read_days(iter([good, tmp_path / "later.csv"]), date=known.date)) == [known.date]


def test_sources_that_disagree_spoil_only_that_day(known):
    good = known.quotes()
    days = jaxvol.read_days([good, good.assign(ask=good.ask + 0.1), good, good.assign(date="2024-03-15")])
    assert "different quotes for 2024-03-14" in str(days[known.date])
    assert isinstance(days[datetime.date(2024, 3, 15)], jaxvol.Chain)


def test_a_source_that_gives_no_day_is_an_error(known, tmp_path):
    good = known.quotes()
    for sources, message in (([], "empty"), ([good, tmp_path / "absent.csv"], "absent"), (3, "int")):
        with pytest.raises(InputError, match=message):
            jaxvol.read_days(sources)
    with pytest.raises(InputError, match="no quotes dated"):
        jaxvol.read_days([good, good], date="2024-03-19")
