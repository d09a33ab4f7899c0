"""Search, refine, and check against full-accuracy prices: one chain and loss, any model."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvol.calibration import programs
from jaxvol.calibration.blocks import build_data
from jaxvol.calibration.layout import Layout
from jaxvol.calibration.losses import Loss
from jaxvol.calibration.objective import Problem
from jaxvol.calibration.options import FitOptions
from jaxvol.calibration.repricing import Repricer
from jaxvol.calibration.space import Box, Family, Space
from jaxvol.optimize.least_squares import Solution
from jaxvol.optimize.search import diverse_best, random_inputs
from jaxvol.runtime.devices import active_devices, is_cpu

# Constraints tighten in stages, since Gauss-Newton crawls along a wall that is steep from the start.
_PENALTIES = (1e-3, 1.0, 1e3)
_CORRECTIONS = 6


class Effort(NamedTuple):
    """Refinement is a race: every start gets `heat` iterations, the better half as many again, and
    the best few `finalists` up to `final` more."""

    particles: int
    generations: int
    starts: int
    heat: int
    finalists: int
    final: int

    @classmethod
    def of(cls, family: Family, options: FitOptions) -> "Effort":
        if family.kind.is_costly():
            default = cls(32, 8, 8, 8, 2, 40)
        elif len(family.labels()) <= 5:
            default = cls(32, 6, 3, 5, 1, 200)
        else:
            default = cls(64, 8, 16, 16, 3, 200)
        given = {name: getattr(options, name) for name in ("particles", "generations", "starts")}
        return default._replace(**{name: value for name, value in given.items() if value is not None})


class Candidate(NamedTuple):
    """Parameters with their full-accuracy time values and cost, which is infinite if there is no price."""

    space: Space
    values: np.ndarray
    time_value: np.ndarray
    cost: float
    solution: Solution


class Fitter:
    def __init__(
        self, layout: Layout, loss: Loss, options: FitOptions, progress: Callable[[str], None]
    ) -> None:
        self.layout, self.loss, self.options, self.progress = layout, loss, options, progress
        self.dtype = jax.dtypes.canonicalize_dtype(float)
        self._repricer = Repricer(layout)
        self._tiles = self._repricer.tiles
        self._host = build_data(layout, loss, self._tiles)
        self._data = (
            self._host
            if is_cpu() and self.dtype == np.float64
            else jax.device_put(_cast(self._host, self.dtype))
        )

    def search(
        self, space: Space, seeds: Sequence[np.ndarray], rng: np.random.Generator
    ) -> tuple[np.ndarray, ...]:
        """Diverse good points, and each generation's best cost. The first particles start at `seeds`."""
        self.progress(f"Searching for {space.family.kind.name}")
        effort = Effort.of(space.family, self.options)
        start, draws = random_inputs(rng, effort.particles, effort.generations, len(space.is_free))
        programs.refinement.prepare(*self._refinement_call(space, start[0], 0.0, effort.final, 0.0, None))
        self._repricer.prepare(space.family)
        for row, seed in enumerate(seeds[: effort.particles]):
            start[row] = seed
        static = (space.family, self._feller(space), self.options.optimizer, active_devices())
        problem, dtype = self._problem(space, _PENALTIES[0]), self.dtype
        if self.options.search_dtype == "float32":
            problem, dtype = _cast(problem._replace(data=self._host), np.float32), np.dtype(np.float32)
        with jax.enable_x64(dtype == np.float64):
            positions, losses = map(
                np.asarray, programs.global_search(static, problem, *_cast((start, draws), dtype))
            )
        points = positions.reshape(-1, len(space.is_free)).astype(float) * space.is_free
        return diverse_best(points, losses.ravel(), effort.starts), np.minimum.accumulate(losses.min(1))

    def refine(self, space: Space, points: Sequence[np.ndarray]) -> list[Solution]:
        """Local optima of the grid's loss, best first."""
        effort = Effort.of(space.family, self.options)
        self.progress(f"Refining {space.family.kind.name}")
        if self.options.refine == "none":
            return _ranked([self._descend(space, point, _PENALTIES[-1], 1) for point in points])
        field = self._heat(space, points, effort.heat)
        if len(points) > 4:
            again = _contenders(field, len(points) // 2)
            field = self._heat(space, [solution.position for solution in again], effort.heat)
        finals = [
            self._converge(space, s.position, effort.final) for s in _contenders(field, effort.finalists)
        ]
        return _ranked(finals) + field

    def polish(self, space: Space, solution: Solution) -> Candidate:
        """Reprice at full accuracy. Where the grid's error matters, subtract it and refine again."""
        self.progress("Repricing at full accuracy")
        best = latest = self.candidate(
            space, space.box.decode(np.asarray(solution.position, float)), solution
        )
        correction = np.zeros(len(self.layout.strike))
        for _ in range(0 if self.options.refine == "none" else _CORRECTIONS):
            if not np.isfinite(latest.cost):
                break
            on_grid = latest.solution.at.extra.ravel()[self._tiles.slot]
            unseen = self.loss.linear_weight * (latest.time_value - on_grid - correction)
            # Refining again can gain no more than the square of what the last refinement did not see.
            if unseen @ unseen < 1e-5 * latest.cost + 1e-22:
                break
            correction = latest.time_value - on_grid
            final = Effort.of(space.family, self.options).final
            solution = self._descend(
                space, latest.solution.position, _PENALTIES[-1], final, correction=correction
            )
            latest = self.candidate(space, space.box.decode(np.asarray(solution.position, float)), solution)
            best = min(best, latest, key=lambda candidate: candidate.cost)
        return best

    def candidate(self, space: Space, values: np.ndarray, solution: Solution | None = None) -> Candidate:
        """These very parameters at full accuracy."""
        if solution is None:
            solution = self._descend(space, space.box.encode(values), 0.0, 1)._replace(converged=True)
        time_value = self._repricer.time_values(space.family, values)
        cost = float(np.sum(self.loss.residuals(self.layout, time_value) ** 2))
        sides = space.family.model(values).feller_sides() if self._feller(space) else None
        is_allowed = np.isfinite(cost) and (sides is None or bool(np.all(sides[0] >= sides[1])))
        return Candidate(space, values, time_value, cost if is_allowed else np.inf, solution)

    def _converge(self, space: Space, point: np.ndarray, iterations: int) -> Solution:
        is_constrained = self._feller(space) or space.family.model(space.box.low).can_rebound
        for penalty in _PENALTIES if is_constrained else _PENALTIES[:1]:
            solution = self._descend(space, point, penalty, iterations)
            point = solution.position
        return solution

    def _descend(
        self,
        space: Space,
        point: np.ndarray,
        penalty: float,
        iterations: int,
        correction: np.ndarray | None = None,
    ) -> Solution:
        call = self._refinement_call(space, point, penalty, iterations, 1e-8, correction)
        return jax.tree.map(np.asarray, programs.refinement(*call))

    def _heat(self, space: Space, points: Sequence[np.ndarray], iterations: int) -> list[Solution]:
        """A few iterations from each point, all dispatched before any is waited for."""
        calls = (
            self._refinement_call(space, point, _PENALTIES[0], iterations, 1e-6, None) for point in points
        )
        return _ranked(jax.tree.map(np.asarray, [programs.refinement(*call) for call in calls]))

    def _refinement_call(
        self,
        space: Space,
        point: np.ndarray,
        penalty: float,
        iterations: int,
        tolerance: float,
        correction: Any,
    ) -> tuple[Any, ...]:
        # One pass of Levenberg-Marquardt only evaluates.
        method = "lm" if iterations == 1 or self.options.refine == "none" else self.options.refine
        numbers = (np.asarray(point, self.dtype), np.int32(iterations), self.dtype.type(tolerance))
        return (
            (space.family, self._feller(space), method),
            self._problem(space, penalty, correction),
            *numbers,
        )

    def _problem(self, space: Space, penalty: float, correction: np.ndarray | None = None) -> Problem:
        slots = np.zeros(self._host.blocks.strike.shape, self.dtype)
        if correction is not None:
            slots.ravel()[self._tiles.slot] = correction
        box = Box(*(edge.astype(self.dtype) for edge in space.box))
        return Problem(self._data, box, self.dtype.type(penalty), slots)

    def _feller(self, space: Space) -> bool:
        return bool(self.options.feller) and space.family.model(space.box.low).feller_sides() is not None


def _cast(tree: Any, dtype: Any) -> Any:
    with np.errstate(all="ignore"):  # spare blocks hold arbitrary bits
        return jax.tree.map(lambda x: np.asarray(x, dtype) if x.dtype.kind == "f" else x, tree)


def _ranked(solutions: list[Solution]) -> list[Solution]:
    return sorted(
        (s for s in solutions if np.isfinite(s.at.cost)), key=lambda solution: float(solution.at.cost)
    )


def _contenders(ranked: list[Solution], count: int) -> list[Solution]:
    """The best `count`, less those that have settled where a better one is."""
    repeats = (b.converged and b.at.cost < a.at.cost * (1 + 1e-3) for a, b in itertools.pairwise(ranked))
    return [solution for solution, repeat in zip(ranked, (False, *repeats), strict=False) if not repeat][
        :count
    ]
