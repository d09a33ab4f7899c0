"""Where a fit may look: the range of each parameter, given the chain, the bounds and the fixed values."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxvol.calibration.parameters.box import Box, Scales, build_box, default_range, least_size, likely_range
from jaxvol.calibration.parameters.family import Family, added_terms
from jaxvol.errors import InputError
from jaxvol.models.parameters import Domain, Held


@dataclass(frozen=True, eq=False)
class Space:
    """The range of each element of the parameters.

    `is_given` marks the elements whose range is the user's, and `is_held` those that are fixed by default.
    """

    family: Family
    box: Box
    is_given: np.ndarray
    is_held: np.ndarray

    @property
    def is_free(self) -> np.ndarray:
        return self.box.high > self.box.low

    @property
    def dimension(self) -> int:
        """How many coordinates move anything."""
        return int(self.box.owner.any(1).sum())

    def moving(self, names: list[str]) -> np.ndarray:
        """Which coordinates move these parameters."""
        return self.box.owner @ self.family.is_among(names) > 0

    def orders(self) -> list[np.ndarray]:
        """The permutations of the elements that swap interchangeable factors.

        Factors whose ranges differ are never swapped.
        """
        same = np.arange(len(self.is_given))
        places = [self.family.elements(name) for name in self.family.kind.interchangeable]
        if not (places and all((edge[own] == edge[own[0]]).all() for own in places for edge in self.box[:2])):
            return [same]
        orders = []
        for ranks in itertools.permutations(range(len(places[0]))):
            orders.append(same.copy())
            for own in places:
                orders[-1][own] = own[list(ranks)]
        return orders

    def standard_order(self, values: np.ndarray) -> np.ndarray:
        """The one of `orders` that puts the largest kappa first."""
        if len(orders := self.orders()) == 1:
            return orders[0]
        names = self.family.kind.interchangeable
        key = self.family.elements("kappa" if "kappa" in names else names[0]).ravel()
        return max(orders, key=lambda order: values[order][key].tolist())

    def allows(self, values: np.ndarray) -> bool:
        """Whether the values respect the user's ranges and the held values. Default ranges only guide the search."""
        is_inside = (values >= self.box.low) & (values <= self.box.high)
        return bool((is_inside | ~(self.is_given | self.is_held)).all())


def held_by_default(family: Family) -> Held:
    """What the model and its parts fix or tie, because prices cannot identify it."""
    calendar, own = family.calendar, _held_by_model(family)
    values, reasons = {}, [own.reason]
    if "clock" in calendar.parts:
        values[f"speeds[{calendar.lengths.argmax()}]"] = 1.0
    if calendar.events and (calendar.intervals < 0).all():
        values["move"] = 0.0
    elif len(calendar.events) > 1:
        reasons.append("The events share a size unless you bound or fix one of them, as move[0].")
    choices = tuple(choice | values for choice in own.choices or ({},))
    return Held(choices, " ".join(reasons).strip(), (*own.tied, *["move"] * bool(calendar.events)))


def state_bounds(family: Family) -> dict[str, tuple[float, float]]:
    """Bounds that free the state which a single fit holds by default: today's regime, and one speed of a clock."""
    if not (state := family.state_names()):
        raise InputError(
            f"The {family.name} model has no state, which is what moves from day to day. Fit it anew, or "
            "declare a parameter of your own model with is_state=True."
        )
    held = {key.partition("[")[0] for choice in _held_by_model(family).choices for key in choice}
    specs = {name: family.parameters()[name] for name in sorted(held & {*state})}
    # Each range starts from the end of the domain, since that is where the held value lies.
    bounds = {name: (max(x.domain.low, min(x.bounds[0], 0)), x.bounds[1]) for name, x in specs.items()}
    return bounds | {name: x.bounds for name, x in family.calendar.parameters().items() if name == "speeds"}


def _held_by_model(family: Family) -> Held:
    return family.kind.held(**family.static()) or Held(({},), "")


def build_spaces(
    family: Family,
    bounds: Mapping[str, Any],
    fixed: Mapping[str, Any],
    scales: Scales,
    include: np.ndarray | None = None,
) -> list[Space]:
    """One space for each choice of the values that are held by default. Bounds or a fixed value override those.

    The default ranges stretch to `include` these values.
    """
    parameters, of_parts = family.parameters(), family.calendar.likely_ranges(scales)
    ranges, likely, domains = (
        np.repeat(
            [
                (
                    default_range(spec, scales),
                    of_parts.get(name) or likely_range(spec, scales),
                    (spec.domain.low, spec.domain.high),
                )
                for name, spec in parameters.items()
            ],
            [math.prod(spec.shape) for spec in parameters.values()],
            axis=0,
        )
        .astype(float)
        .swapaxes(0, 1)
    )
    if include is not None:
        ranges = np.stack([np.minimum(ranges[:, 0], include), np.maximum(ranges[:, 1], include)], 1)
    is_given = np.zeros(len(ranges), bool)
    for key, value in bounds.items():
        where = family.elements(key)
        ranges[where], is_given[where] = _numbers(f"The bounds of {key}", value, (*where.shape, 2)), True
    for key, value in fixed.items():
        where = family.elements(key)
        ranges[where], is_given[where] = _numbers(f"The fixed {key}", value, where.shape)[..., None], True
    for index in np.flatnonzero(is_given):
        _check_range(family.labels()[index], family.specs()[index].domain, *ranges[index])

    held, leader = held_by_default(family), np.arange(len(ranges))
    for name in held.tied:
        where = family.elements(name).ravel()
        is_apart = np.ndim(bounds.get(name, ())) > 1 or any(
            key.startswith(f"{name}[") for key in (*bounds, *fixed)
        )
        if (ranges[where] == ranges[where[0]]).all() and not is_apart:
            leader[where] = where[0]
        elif name == "move" and family.calendar.events:
            leader[where] = where[_move_leaders(family, ranges[where, 1] > ranges[where, 0])]

    added_scales = _added_scales(family, scales)
    size, spaces = len(family.core.labels()), {}
    for choice in held.choices:
        own, is_held = ranges.copy(), np.zeros_like(is_given)
        for key, value in choice.items():
            where = family.elements(key)
            own[where], is_held[where] = np.asarray(value, float)[..., None], True
        own[is_given] = ranges[is_given]
        # Keep an unused coordinate for each value that the user fixes, so that fixing one does not recompile.
        least = len(set(leader[:size][~is_held[:size]]))
        box = build_box(own, likely, domains, added_scales, leader, size, least, family.calendar.slots)
        spaces[own.tobytes()] = Space(family, box, is_given, is_held & ~is_given)
    return list(spaces.values())


def _added_scales(family: Family, scales: Scales) -> np.ndarray:
    """The scales of the added drifts and noises, whose best values may be anywhere from their least natural size up."""
    sizes = np.zeros(len(family.labels()))
    for index in np.flatnonzero(added_terms(family)):
        if (spec := family.specs()[index]).powers[1] < 0:
            sizes[index] = least_size(spec, scales) * (2 if spec.bounds[0] < 0 else 1)
    return sizes


def _move_leaders(family: Family, is_free: np.ndarray) -> np.ndarray:
    """For events that have separate sizes, the index of the event whose size each one takes.

    An event that affects no quote cannot be fitted. Unless it is fixed, it takes the size of the nearest free
    event that does affect a quote.
    """
    times, intervals = np.array(family.calendar.events), family.calendar.intervals
    seen = np.flatnonzero(is_free & (intervals >= 0))
    for first, second in itertools.combinations(seen, 2):
        if intervals[first] == intervals[second]:
            raise InputError(
                f"No expiry separates the events {times[first] * 365:.0f} and {times[second] * 365:.0f} days away, "
                f"so move[{first}] and move[{second}] cannot have sizes of their own. Fix one of them, or let all "
                "the events share a size."
            )
    leaders = np.arange(len(times))
    for unseen in np.flatnonzero(is_free & (intervals < 0)):
        if not len(seen):
            if times[unseen] < 0:
                continue
            raise InputError(
                f"No expiry follows the event of move[{unseen}], so it cannot be fitted. Fix it."
            )
        leaders[unseen] = seen[abs(times[seen] - times[unseen]).argmin()]
    return leaders


def _check_range(label: str, domain: Domain, low: float, high: float) -> None:
    if not (domain.holds(low) and domain.holds(high)):
        given = f"fixed at {low}" if low == high else f"bounded by {low} and {high}"
        raise InputError(f"{label} must be {domain.wording}, but is {given}.")
    if low > high:
        raise InputError(f"The lower bound of {label}, {low}, is above its upper bound, {high}. Swap them.")


def _numbers(what: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    is_range = what.startswith("The bounds")
    try:
        array = np.asarray(value, float)
        if is_range and array.shape[-1:] != (2,):
            raise ValueError
        return np.broadcast_to(array, shape)
    except (TypeError, ValueError):
        wanted = "a pair [low, high]" if is_range else "a number"
        raise InputError(
            f"{what} must be {wanted}, or one for each element, but got {value!r:.80}."
        ) from None
