"""The clock and the events of a fit: their times on a chain, and the parameters that they add."""

import dataclasses
import datetime
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxvol.calibration.parameters.box import Scales
from jaxvol.errors import InputError
from jaxvol.market.chain import Chain
from jaxvol.market.parse.hours import CLOSE, MORNING_DAYS
from jaxvol.models.base import Model
from jaxvol.models.parameters import Parameter
from jaxvol.models.parts import Clocked, WithEvents, unwrap
from jaxvol.models.parts.clock import SPEED
from jaxvol.models.parts.events import MOVE
from jaxvol.runtime.shapes import next_power

_SLOTS = {"events": 16, "clock": 48}
_MOST_SLOTS = 256
_BOUNDS = {"move": (1e-4, 2.0), "speeds": (1e-3, 1e3)}
_MINUTE = 1 / 1440  # in days


class Periods(NamedTuple):
    """The parts as data for compiled code, with an entry for each slot.

    A speed acts from its `start` for its `length`. A move has no length, and acts at its `event` time, which
    is infinite in any other slot.
    """

    start: np.ndarray
    length: np.ndarray
    event: np.ndarray


class Calendar(NamedTuple):
    """A fit's `parts`, the chain's `expiries` and the `events`, in years. An event that has passed is negative.

    Each event has a move and each expiry a speed. They are padded to a fixed number of `slots`, so that one
    compiled program serves any chain.
    """

    parts: tuple[str, ...] = ()
    expiries: tuple[float, ...] = ()
    events: tuple[float, ...] = ()
    slots: int = 0

    @classmethod
    def of(cls, parts: tuple[str, ...], expiries: np.ndarray, events: Sequence[float]) -> "Calendar":
        if not parts:
            return cls()
        usual, needed = sum(map(_SLOTS.__getitem__, parts)), len(events) + len(expiries) * ("clock" in parts)
        if (slots := usual * next_power(needed / usual, 4)) > _MOST_SLOTS:
            raise InputError(
                f"The parts would need {needed} speeds and moves, one for each expiry and event, which is too "
                "many. Keep fewer expiries, or give fewer events."
            )
        return cls(parts, tuple(expiries.tolist()), tuple(events), slots)

    def parameters(self) -> dict[str, Parameter]:
        own = {"events": ("move", MOVE, self.events), "clock": ("speeds", SPEED, self.expiries)}
        return {
            name: dataclasses.replace(spec, shape=(len(times),), bounds=_BOUNDS[name])
            for part, (name, spec, times) in own.items()
            if part in self.parts
        }

    def likely_ranges(self, scales: Scales) -> dict[str, tuple[float, float]]:
        """A move is likely to be one to twelve times that of an ordinary day."""
        daily = (scales.variance[0] / 365) ** 0.5
        ranges = {"move": (daily, 12 * daily), "speeds": (0.25, 4.0)}
        return {name: ranges[name] for name in self.parameters()}

    def without(self, part: str) -> "Calendar":
        parts = tuple(own for own in self.parts if own != part)
        return Calendar.of(parts, np.array(self.expiries), self.events if "events" in parts else ())

    @property
    def lengths(self) -> np.ndarray:
        """The lengths of the intervals that end at each expiry."""
        return np.diff(self.expiries, prepend=0.0)

    @property
    def intervals(self) -> np.ndarray:
        """For each event, the first expiry after it, or −1 if it has passed or no expiry follows it."""
        first = np.searchsorted(self.expiries, self.events, side="right")
        return np.where((np.array(self.events) < 0) | (first == len(self.expiries)), -1, first)

    def periods(self) -> Periods:
        start, length, event = np.zeros(self.slots), np.zeros(self.slots), np.full(self.slots, np.inf)
        count = len(self.events)
        event[:count] = [time if time >= 0 else np.inf for time in self.events]
        if "clock" in self.parts:
            speeds = slice(count, count + len(self.expiries))
            start[speeds], length[speeds] = self.expiries - self.lengths, self.lengths
        return Periods(start, length, event)

    def attach(self, model: Model, values: Mapping[str, np.ndarray]) -> Model:
        """The model with its parts. The events to come are in order of time, and equal moves become one."""
        if "clock" in self.parts:
            model = Clocked(model=model, times=self.expiries, speeds=values["speeds"])
        if "events" in self.parts:
            move = self.coming(values["move"], is_one=np.ptp(values["move"]) == 0)
            model = WithEvents(model=model, times=self.coming(np.array(self.events)), move=move)
        return model

    def coming(self, each: np.ndarray, is_one: bool = False) -> np.ndarray:
        """The entries of the events to come, in order of time, or the one entry that they all share."""
        order = [index for index in np.argsort(self.events) if self.events[index] >= 0]
        return each[0] if is_one else each[order]

    def values_of(self, model: Model) -> np.ndarray:
        """The moves and speeds that are nearest to a model's.

        A model without events gives moves of 0, and one without a clock gives speeds of 1.
        """
        _, clock, events = unwrap(model)
        moves, speeds = np.zeros(len(self.events)), np.ones(len(self.expiries) * ("clock" in self.parts))
        if events is not None and (len(events.times) or not np.ndim(events.move)):
            nearest = (
                [abs(events.times - time).argmin() for time in self.events] if np.ndim(events.move) else ()
            )
            moves += np.asarray(events.move)[nearest]
        if clock is not None:
            lengths = np.diff([0.0, *clock.times[:-1], np.inf])
            spans = np.clip(np.array(self.expiries)[:, None] - [0.0, *clock.times[:-1]], 0.0, lengths)
            speeds = np.round(np.diff(spans @ clock.speeds, prepend=0.0) / self.lengths, 11)
        return np.concatenate([moves, speeds])

    def notes(self, events: Sequence[str | float]) -> list[str]:
        """Notes on the events that affect no quote. Each is named as the user gave it."""
        unseen = {
            "before the quote date, so left out": np.array(self.events) < 0,
            "after the last expiry, so the quotes say nothing of the move": (np.array(self.events) >= 0)
            & (self.intervals < 0),
        }
        return [
            f"Events {why}: {', '.join(map(str, itertools.compress(events, is_so)))}."
            for why, is_so in unseen.items()
            if is_so.any()
        ]


def event_times(events: Sequence[str | float], chain: Chain) -> list[float]:
    """Years to each event, counted as the chain counts its expiries. A date alone comes after that day's close."""
    dated = [event for event in events if isinstance(event, str)]
    if not dated:
        return [float(event) for event in events]
    if chain.date is None:
        raise InputError(
            f"{chain.source} has no quote date from which to count to {dated[0]}. Give --date, or the events in years."
        )
    today = datetime.datetime.combine(chain.date, datetime.time())

    def days_after_close(text: str, otherwise: float) -> float:
        moment = datetime.datetime.fromisoformat(text)
        days = (moment.replace(tzinfo=None) - today) / datetime.timedelta(1)
        return days - CLOSE if len(text) > len("YYYY-MM-DD") else days + otherwise

    expiries: dict[float, float] = {}
    for row in chain.to_dict()["expiries"]:
        label, is_morning = row["expiry"].removesuffix(" AM"), row["expiry"].endswith(" AM")
        if label[:4].isdigit() and label[4:5] == "-":
            expiries.setdefault(days_after_close(label[:10], -MORNING_DAYS * is_morning), row["maturity"])
    days, years = np.array(sorted(expiries.items()) or [(0.0, 0.0)]).T
    if days[0] > 0:  # quotes taken before the close count the hours that are left
        days, years = np.append(0.0, days), np.append(np.clip(years[0] - days[0] / 365, 0, 1 / 365), years)

    def counted(text: str) -> float:
        day = days_after_close(text, _MINUTE)
        return float(np.interp(day, days, years) + (day - np.clip(day, days[0], days[-1])) / 365)

    return [counted(event) if isinstance(event, str) else float(event) for event in events]
