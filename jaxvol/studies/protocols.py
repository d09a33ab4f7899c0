"""Which quotes are fitted, and which are then priced out of sample."""

import datetime
import itertools
from typing import NamedTuple

import numpy as np

from jaxvol.errors import InputError
from jaxvol.market import Chain
from jaxvol.studies.days import Day
from jaxvol.studies.definition import Study

_WEDNESDAY, _THURSDAY = 2, 3
_LONG_WEEKEND = 4  # days


class Split(NamedTuple):
    """One day's quotes to fit, and the quotes to test on, which `test_day` holds.

    Before the test, the state is refitted to `state_chain`, if there is one.
    """

    day: Day
    chain: Chain
    test_day: Day | None = None
    test_chain: Chain | None = None
    state_chain: Chain | None = None


class Design(NamedTuple):
    """`problems` says why a day that the protocol wants is left out. `regimes` are "high" or "low"."""

    splits: list[Split]
    problems: dict[Day, str]
    regimes: dict[Day, str]
    notes: list[str]


def design(study: Study, days: list[Day]) -> Design:
    is_paired = study.protocol in ("wednesday-thursday", "next-day", "next-day-state")
    if study.protocol == "wednesday-thursday":
        days = [day for day in days if not day.date or day.date.weekday() in (_WEDNESDAY, _THURSDAY)]
    dated = [day for day in days if day.date]
    following = dict(itertools.pairwise(dated))

    splits, problems = [], {}
    for day in days:
        try:
            if day.chain is None:
                raise InputError(day.problem)
            if is_paired:
                split = _pair(study.protocol, day, day.chain, following.get(day))
                if split and split.test_day and split.test_chain and study.protocol == "next-day-state":
                    halves = _hold_out(split.test_day, split.test_chain, study.holdout)
                    split = split._replace(test_chain=halves.test_chain, state_chain=halves.chain)
            elif study.protocol == "holdout":
                split = _hold_out(day, day.chain, study.holdout)
            else:
                split = Split(day, day.chain)
            splits += [split] if split else []
        except InputError as error:
            problems[day] = str(error)
    if not splits:
        raise InputError(f"{study.path}: {_why_nothing(study, problems)}")
    is_labelled = any(entry.label_regimes for entry in study.entries)
    regimes, notes = _label_regimes(splits) if is_labelled else ({}, [])
    if study.protocol.startswith("next-day") and any(entry.structure == "shared" for entry in study.entries):
        notes.append(
            "A shared structure is fitted to the test days too, so its errors on them are not a forecast's."
        )
    return Design(splits, problems, regimes, notes + _gap_notes(splits))


def _pair(protocol: str, day: Day, chain: Chain, after: Day | None) -> Split | None:
    if day.date is None:
        raise InputError(f"{day.source} does not say when it was quoted. Add a date column.")
    if protocol == "wednesday-thursday":
        if day.date.weekday() == _THURSDAY:
            return None
        if after is None or after.date != day.date + datetime.timedelta(1):
            raise InputError("There are no quotes for the Thursday after it.")
    if after is None:
        return None
    if after.chain is None:
        raise InputError(f"The day to test it on, {after.name}, cannot be used.")
    return Split(day, chain, after, after.chain)


def _hold_out(day: Day, chain: Chain, share: float) -> Split:
    """Evenly spaced strikes of every expiry. A strike's call and put go together: each implies the other."""
    _, rank = np.unique(chain.quotes[["maturity", "strike"]].to_numpy(), axis=0, return_inverse=True)
    is_held = (np.floor((rank + 1) * share + 0.5) > np.floor(rank * share + 0.5)).ravel()
    if is_held.all() or not is_held.any():
        raise InputError(f"Its {len(chain)} quotes are too few to hold out {share:.0%}. Change holdout.")
    return Split(day, chain.select(~is_held), day, chain.select(is_held))


def _label_regimes(splits: list[Split]) -> tuple[dict[Day, str], list[str]]:
    days = dict.fromkeys(day for split in splits for day in (split.day, split.test_day) if day)
    threshold = np.mean([day.mean_iv for day in days])
    note = (
        f"A day starts in regime 1 if its mean implied vol is above {threshold:.2%}, and else in regime 2. "
        "That threshold is the whole sample's mean, and a test day's label uses its own quotes, so the "
        "out-of-sample errors of models that use the labels draw on data that the fit could not have seen."
    )
    return {day: "high" if day.mean_iv > threshold else "low" for day in days}, [note]


def _gap_notes(splits: list[Split]) -> list[str]:
    gaps = [
        (s.test_day.date - s.day.date).days for s in splits if s.day.date and s.test_day and s.test_day.date
    ]
    long = [gap for gap in gaps if gap > _LONG_WEEKEND]
    note = f"For {len(long)} of {len(gaps)} days, the next quoted day is over {_LONG_WEEKEND} days later"
    return [f"{note} (at most {max(long)})."] if long else []


def _why_nothing(study: Study, problems: dict[Day, str]) -> str:
    wanted = {"wednesday-thursday": "Wednesday followed by a Thursday", "next-day": "pair of days"}
    wanted["next-day-state"] = wanted["next-day"]
    cause = f"The data has no usable {wanted.get(study.protocol, 'day')}."
    for day, problem in sorted(problems.items(), key=lambda item: item[0].chain is not None):
        return f"{cause} {day.name}: {problem}"
    return f"{cause} Add days, check first_date and last_date, or choose another protocol."
