"""One set of structural parameters for many chains, and a state for each.

Free searches of a few typical days propose the structure. The proposals are compared on a few more days. The best
one then converges on all the days, first on their summaries and then on every quote at full accuracy.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from jaxvol.calibration import refine
from jaxvol.calibration.local_vol.arguments import surface_kind
from jaxvol.calibration.objective.objective import Objective, Resolution, Target
from jaxvol.calibration.objective.penalties import STIFFNESSES
from jaxvol.calibration.parameters.box import Scales
from jaxvol.calibration.parameters.space import state_bounds
from jaxvol.calibration.record import FitRecord
from jaxvol.calibration.request import Request
from jaxvol.calibration.results.assemble import assemble
from jaxvol.calibration.results.diagnostics import Pooled, bound_sides
from jaxvol.calibration.search.effort import effort_for
from jaxvol.calibration.search.finalists import Outcome
from jaxvol.calibration.search.nested import search_nested
from jaxvol.calibration.search.steps import descent_job
from jaxvol.errors import InputError
from jaxvol.numerics.optimize import least_squares
from jaxvol.numerics.optimize.arrowhead import arrowhead_step, marginal_curvatures
from jaxvol.numerics.optimize.least_squares import Limits, Linearised, Solution
from jaxvol.numerics.optimize.swarm import leaders
from jaxvol.runtime.shapes import joined, taken
from jaxvol.runtime.side_by_side import run, together

_SEARCHED_DAYS, _SCREENED_DAYS = 3, 8
_PROPOSALS, _SCREENING = 4, 15

#: An objective for each day. The structure's coordinates have the same meaning in all of them.
Days = list[Objective]


def fit_shared(requests: Sequence[Request | InputError]) -> list[FitRecord | InputError]:
    """Fit one structure to all the requests, which differ only in their chains and weights.

    A request that is an error, or that fails, is left out of the joint fit.
    """
    if any(isinstance(request, Request) and surface_kind(request.model) for request in requests):
        raise InputError(
            "A local vol belongs to one chain, so it cannot be shared. Leave out shared=True. To share the Heston "
            'under a leverage, fit "heston" that way, and pass its parameters as fixed.'
        )
    results: dict[int, FitRecord | InputError] = {}
    usable = {}
    for index, request in enumerate(requests):
        try:
            if isinstance(request, InputError):
                raise request
            usable[index] = Target(request)
        except InputError as error:
            results[index] = error
    if targets := list(usable.values()):
        results.update(zip(usable, _fit(_panels(targets)), strict=True))
        targets[0].request.announce(f"Fitted {len(results):,} chains")
    return [results[index] for index in range(len(requests))]


def _panels(targets: list[Target]) -> list[Days]:
    """The days, once for each choice of the values that the model holds by default."""
    spans = np.array([target.layout.scales for target in targets])
    scales = Scales(*((spans[:, axis, 0].min(), spans[:, axis, 1].max()) for axis in range(2)))
    families = [target.request.family(target.layout.maturities) for target in targets]
    widest = families[int(np.argmax([len(target.layout.maturities) for target in targets]))]
    days: list[list[Objective]] = []
    for target, own in zip(targets, families, strict=True):
        family = widest._replace(calendar=own.calendar._replace(slots=widest.calendar.slots))
        bounds = state_bounds(family)
        if not days and "clock" in family.calendar.parts:
            # The first day's clock keeps a speed of 1, which sets the unit of time for all.
            del bounds["speeds"]
        if family.calendar.events:
            bounds["move"] = family.parameters()["move"].bounds
        days.append([Objective(target, x) for x in target.request.with_bounds(bounds).spaces(family, scales)])
        if days[-1][0].space.moving(["move"]).sum() > 1 and family.calendar.events:
            raise InputError(
                "In a shared fit the events share one size, or are fixed. Leave out the bounds on each."
            )
    return [list(panel) for panel in zip(*days, strict=True)]


def _fit(panels: list[Days]) -> list[FitRecord | InputError]:
    """The fits from the best proposal that prices most of the days."""
    proposals = [
        (days, point) for days, own in zip(panels, together(_proposals, panels), strict=True) for point in own
    ]
    announce = panels[0][0].target.request.announce
    announce("Comparing structures")
    screened = together(lambda proposal: _screen(*proposal), proposals)
    costs, first = np.array([solution.at.cost for solution in screened]), panels[0][0]
    for index in leaders(costs, len(costs), same=1.02):
        days, start = proposals[index][0], np.median(screened[index].position, 0)
        announce(f"Fitting {len(days):,} chains together")
        candidates = _converge(days, start)
        if first.family.example().can_rebound and np.isinf([each.cost for each in candidates]).any():
            candidates = _converge([replace(day, holds_wings_up=True) for day in days], start)
        if np.isfinite([each.cost for each in candidates]).mean() > 0.5:
            return _records(candidates, agreeing_starts=int((costs <= 1.02 * costs[index]).sum()))
    return [first.target.request.no_price_error(first.family)] * len(panels[0])


def _proposals(days: Days) -> list[np.ndarray]:
    """Candidates for the structure: the user's start, each typical day's best point, then the runners-up."""
    searched = together(lambda day: search_nested([day]), _typical(days, _SEARCHED_DAYS))
    found = [joined(*(search.ends for search in each.own)) for each in searched]
    ranked = [
        (rank, each.position[i]) for each in found for rank, i in enumerate(leaders(each.cost, 2, 1.05))
    ]
    given = map(days[0].box.encode, days[0].target.request.earlier_values(days[0].family).values())
    return [*given, *(point for _, point in sorted(ranked, key=lambda pair: pair[0])[:_PROPOSALS])]


def _typical(days: Days, count: int) -> Days:
    """Up to `count` days, spread evenly from the lowest vols to the highest."""
    by_level = np.argsort([day.target.variance for day in days])
    return [days[i] for i in np.unique(by_level[((np.arange(count) + 0.5) / count * len(days)).astype(int)])]


def _screen(days: Days, point: np.ndarray) -> Solution:
    """A few joint steps from a proposal, on a few days."""
    on_summary = functools.partial(_on_summary, effort_for(days[0]).coarse, STIFFNESSES[0])
    days = _typical(days, _SCREENED_DAYS)
    return _solve(days, on_summary, _starts(days, point), _SCREENING, 1e-7).solution


def _starts(days: Days, point: np.ndarray) -> np.ndarray:
    """The point for each day. One day's speeds say nothing of another's, so they all start at 1."""
    ones = [day.box.encode(np.ones(len(day.box.low))) for day in days]
    speeds = [day.space.moving(["speeds"]) & ("clock" in day.family.calendar.parts) for day in days]
    return np.array([day.box.inside(x) for day, x in zip(days, np.where(speeds, ones, point), strict=True)])


def _converge(days: Days, point: np.ndarray) -> list[refine.Candidate]:
    """Each day at the joint optimum of the full-accuracy loss. A day that has no price there is left out of it."""
    effort, points = effort_for(days[0]), _starts(days, point)
    for stiffness in days[0].stiffnesses:
        on_summary = functools.partial(_on_summary, effort.fine, stiffness)
        joint = _solve(days, on_summary, points, effort.final, max(effort.tolerance, 1e-7)).solution
        points = joint.position

    def last_stage(start: Solution, exact_slopes: bool) -> refine.Optimum:
        exactly = functools.partial(_exactly, start.at.cost, exact_slopes)
        return _solve(days, exactly, start.position, effort.final, refine.TOLERANCE, is_last=True)

    joint, gain = refine.finished(last_stage(joint, False), days, lambda start: last_stage(start, True))
    share = refine.relative_gain(days[0], gain, joint.at.cost)
    return [
        refine.candidate(day, refine.Optimum(joint._replace(position=x, at=at), 0.0))._replace(gain=share)
        for day, x, at in zip(days, joint.position, joint.at.extra, strict=True)
    ]


def _on_summary(resolution: Resolution, stiffness: float, days: Days, points: np.ndarray) -> list[Linearised]:
    jobs = (
        descent_job(day, x[None], resolution, 1, 0.0, stiffness) for day, x in zip(days, points, strict=True)
    )
    return [taken(solution.at, 0) for solution in run(*jobs)]


def _exactly(expected_cost: float, exact_slopes: bool, days: Days, points: np.ndarray) -> list[Linearised]:
    jobs = (
        refine.exact_job(day, x, 1, expected_cost, exact_slopes) for day, x in zip(days, points, strict=True)
    )
    return [taken(optimum.solution.at, 0) for optimum in run(*jobs)]


def _shares(days: Days) -> np.ndarray:
    """The weight of each day's cost, such that every quote counts as it would in one chain."""
    sizes = [float(day.target.weights.sum() * day.target.loss.unit) for day in days]
    return np.array(sizes) / sum(sizes)


def _solve(
    days: Days,
    evaluate: Callable[[Days, np.ndarray], list[Linearised]],
    start: np.ndarray,
    iterations: int,
    tolerance: float,
    is_last: bool = False,
) -> refine.Optimum:
    """Levenberg-Marquardt on the sum of the days' costs. Each step evaluates every day as one batch.

    The solution's `extra` has each day's own equations. The last stage leaves out a day that starts with no price.
    """
    shares = _shares(days)

    def summed(each: list[Linearised]) -> Linearised:
        cost, gradient, curvature = (np.array([at[part] for at in each], float) for part in range(3))
        total = shares @ np.where(shares > 0, cost, 0.0)
        return Linearised(total, shares[:, None] * gradient, shares[:, None, None] * curvature, each)

    first = evaluate(days, start)
    if is_last and (is_priced := np.isfinite([at.cost for at in first])).any():
        shares *= is_priced
    lower, upper = (np.array([getattr(day.box, side) for day in days]) for side in ("lower", "upper"))
    limits = Limits(lower, upper, iterations, tolerance, shares @ [day.target.noise for day in days])
    solve = functools.partial(arrowhead_step, _is_own(days))
    solution = least_squares.on_the_host(
        lambda points: summed(first if points is start else evaluate(days, points)),
        start,
        refine.FIRST_DAMPING if is_last else least_squares.FIRST_DAMPING,
        limits,
        solve,
    )
    return refine.Optimum(solution, least_squares.promised_gain(np, solution, limits, solve))


def _is_own(days: Days) -> np.ndarray:
    """Which coordinates each day has for itself: all but those of the structure."""
    space = days[0].space
    state = space.family.state_names()
    return ~space.moving([name for name in space.family.parameters() if name not in state])


def _records(candidates: list[refine.Candidate], agreeing_starts: int) -> list[FitRecord | InputError]:
    """Each day's fit, with standard errors that allow for all the days."""
    days = [each.objective for each in candidates]
    is_own, shares = _is_own(days), _shares(days) * np.isfinite([each.cost for each in candidates])
    is_held = np.array([bound_sides(each.objective.space, each.values) != 0 for each in candidates])
    weighted = shares[:, None, None] * [each.curvature for each in candidates]
    unknowns = int((~is_held[:, is_own]).sum() + (~is_held[0, ~is_own]).sum())
    quotes = sum(int(np.count_nonzero(day.target.weights)) for day in days)
    pooled = Pooled(float(shares @ np.nan_to_num([each.loss for each in candidates])), quotes - unknowns)

    def record(candidate: refine.Candidate, curvature: np.ndarray) -> FitRecord | InputError:
        if np.isinf(candidate.cost):
            source = candidate.objective.target.chain.source
            return InputError(
                f"The shared parameters do not price every quote of {source}. Narrow its maturities."
            )
        fit = assemble(Outcome(candidate._replace(curvature=curvature), agreeing_starts), pooled)
        fit.metrics["shared_chains"] = len(days)
        return fit

    return list(map(record, candidates, marginal_curvatures(weighted, is_own, is_held)))
