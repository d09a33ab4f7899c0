"""An American, Bermudan or knock-out option on one grid, beside the European option that checks it.

Money is in units of the strike, and discounted to today. The nodes hold the part of the price that the model
drives, which leaves out the escrowed dividends, divided by a `scale` that changes with time. For a barrier the
scale keeps the barrier on the node at 1. For early exercise it absorbs the carry's departures from its
average, so that a steep drop in the forward does not have to be carried across the nodes. A second barrier
cannot stay on a node too, since dividends move it against the first, so each step moves the nearest node onto it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol.engines.grid import adi
from jaxvol.engines.grid.coefficients import Coefficients
from jaxvol.engines.grid.domain import Domain, domain_for
from jaxvol.engines.grid.timeline import Timeline
from jaxvol.engines.job import Claim
from jaxvol.numerics import mesh
from jaxvol.runtime.devices import is_cpu

BLOCK = 8  # steps between the values that a gradient stores; the rest are computed again
_IS_CONTRACT = np.array([[True], [False]])  # the second layer is the European option
_POINTS = 4


class Nodes(NamedTuple):
    price: Array
    variance: Array | None


class Solution(NamedTuple):
    """At each spot, in the spot's currency: the option's value, delta and gamma, stacked, and the same for the
    European option."""

    option: Array
    european: Array


class _Moment(NamedTuple):
    """The market at one time, in units of the strike. The nodes' scale, and any second barrier's place on that
    scale, are given just after the time's dividend and just before it."""

    market: Timeline
    scale: Array
    scale_before: Array
    far: Array | None = None
    far_before: Array | None = None

    def payoff(self, nodes: Array, sign: Array, is_before_dividend: bool = False) -> Array:
        """The value of exercising, (price, 1, 1). It is negative out of the money."""
        price = self.scale * nodes + self.market.escrow
        if is_before_dividend and self.market.cash is not None:
            price = self.scale_before * nodes + self.market.escrow + self.market.cash
        return (self.market.discount * sign * (price - 1))[:, None, None]


def solve_twice(
    model: Coefficients,
    timelines: list[Timeline],
    cells: tuple[int, int],
    contract: Claim,
    is_continuous: Array,
    is_shared: bool,
    needs_delta: Array,
) -> list[Solution]:
    """Solve on a grid with so many `cells` in price and in variance, and on one with each cell cut in two.

    The `contract` is one option, at any number of spots. With a barrier, the result is the value of what is paid
    if it is never touched, or at the hit. `is_continuous` says that exercise or the barrier applies at any time,
    and not only on the timeline's observed dates.

    If `is_shared`, the nodes do not depend on the spots, unless one is very far from the strike. Without
    `needs_delta`, the delta and the gamma leave out that a surface moves with the spot.
    """
    domain = domain_for(model, timelines[0])
    coarse, fine = (_moments(timeline, domain, contract) for timeline in timelines)
    starts = (contract.spot / contract.strike - fine.market.escrow[0]) / fine.scale[0]
    nodes = Nodes(
        _price_nodes(coarse, domain, cells[0], starts, is_shared),
        None
        if model.factor is None
        else mesh.variance_nodes(domain.top, domain.variance_width, 2 * cells[1]),
    )

    def solve(moments: _Moment, nodes: Nodes) -> Solution:
        if model.surface is None:
            return _solve(model, moments, nodes, contract, is_continuous, starts, starts[0])
        # A surface in ln(price / forward) moves with the spot, which the slope across the nodes leaves out.
        bump = lax.stop_gradient(starts[0]) * domain.width / 4
        sides = jnp.array([-1, 0, 1])

        def anchored(side: Array) -> Solution:
            return _solve(model, moments, nodes, contract, is_continuous, starts, starts[0] + bump * side)

        def if_needed(side: Array) -> Solution:
            skipped = Solution(*jnp.zeros((2, 3, len(starts))))
            return lax.cond(needs_delta | (side == 0), anchored, lambda _: skipped, side)

        # Three solves side by side cost little more than one, unless a variance already fills the processor.
        is_in_turn = is_cpu() and model.factor is not None
        moved = lax.map(if_needed, sides) if is_in_turn else jax.vmap(anchored)(sides)
        step = bump * contract.strike * fine.scale[0]
        return jax.tree.map(lambda x: jnp.where(needs_delta, _with_surface_moving(x, step), x[1]), moved)

    return [solve(coarse, jax.tree.map(lambda x: x[::2], nodes)), solve(fine, nodes)]


def _with_surface_moving(moved: Array, bump: Array) -> Array:
    """Value, delta and gamma, from those with the surface anchored a `bump` below, at and above the spot."""
    down, middle, up = moved
    slope, curvature = (up - down) / (2 * bump), (up - 2 * middle + down) / bump**2
    return jnp.stack([middle[0], middle[1] + slope[0], middle[2] + 2 * slope[1] + curvature[0]])


def _solve(
    model: Coefficients,
    moments: _Moment,
    nodes: Nodes,
    contract: Claim,
    is_continuous: Array,
    starts: Array,
    anchor: Array,
) -> Solution:
    """`starts` are the spots on the nodes' scale, and `anchor` is the spot from which the leverage is measured."""
    price = adi.PriceAxis.of(nodes.price)
    factor = model.factor
    variance = (
        None if factor is None or nodes.variance is None else adi.VarianceAxis.of(factor, nodes.variance)
    )
    rules = (_Exercise if contract.barrier is None else _KnockOut)(contract, is_continuous, price)
    equation = adi.Equation.of(price, variance, model.constant_variance, model.jumps, rules.is_live())

    @jax.checkpoint
    def at_date(values: Array, moment: _Moment) -> Array:
        if (event := moment.market.event_variance) is not None:
            values = lax.cond(
                event > 0, lambda: adi.after(price.after_jump(0 * event, event), values), lambda: values
            )
        return rules.at_date(values, moment)

    def step_back(values: Array, step: tuple[_Moment, _Moment, Array | None]) -> tuple[Array, None]:
        start, end, inverse = step
        if (is_date := end.market.is_date()) is not None:
            values = lax.cond(is_date, at_date, lambda values, _: values, values, end)
        times = start.market.business_time, end.market.business_time
        growth = end.market.log_carry - start.market.log_carry
        if end.market.drop is not None:  # which `at_date` has dealt with
            growth += end.market.drop
        log_forward = jnp.log(anchor * moments.scale[0] / start.scale) + start.market.log_carry
        drift = growth - jnp.log(end.scale_before / start.scale)
        middle = (start.market.time + end.market.time) / 2
        leverage = model.leverage(middle, jnp.log(price.nodes) - log_forward - drift / 2)
        terms = adi.Step(times[1] - times[0], drift, leverage, inverse)
        return rules.step_back(equation, values, terms, start, end), None

    @jax.checkpoint
    def block_back(values: Array, block: tuple[_Moment, _Moment]) -> tuple[Array, None]:
        def run() -> Array:
            spans = block[1].market.business_time - block[0].market.business_time
            inverses = None if variance is None else variance.implicit_inverses(spans)
            return lax.scan(jax.checkpoint(step_back), values, (*block, inverses), reverse=True)[0]

        is_padding = block[0].market.time[0] == block[1].market.time[-1]
        return lax.cond(is_padding, lambda: values, run), None

    def pick(index: int | slice) -> _Moment:
        return jax.tree.map(lambda x: x[index], moments)

    shape = len(price.nodes), 2, 1 if variance is None else len(variance.nodes)
    values = rules.at_maturity(pick(-1)) + jnp.zeros(shape)
    blocks = jax.tree.map(lambda x: x.reshape(-1, BLOCK), (pick(slice(-1)), pick(slice(1, None))))
    values, _ = lax.scan(block_back, values, blocks, reverse=True)

    if factor is None or variance is None:
        values = values[..., 0]
    else:
        v0 = jnp.asarray(factor.v0)
        indices, weights = mesh.interpolation(variance.nodes, v0, _POINTS)
        values = (values[..., indices] * weights[0]).sum(-1)

    def read(layer: int, nodes: Array, *ends: Array) -> Array:
        indices, weights = mesh.interpolation(nodes, starts, 6, *ends)
        unit = contract.strike * moments.scale[0]
        return contract.strike * (values[indices, layer] * weights).sum(-1) / unit ** jnp.arange(3)[:, None]

    # A knock-out has a kink at its barrier, so it is read from the nodes up to the barrier alone.
    today, is_live = rules.place(pick(0).far)
    is_live = is_live[:, 0, 0] > 0
    ends = (
        jnp.maximum(is_live.argmax() - 1, 0),
        jnp.minimum(len(is_live) - is_live[::-1].argmax(), len(is_live) - 1),
    )
    return Solution(read(0, today, *ends), read(1, today))


class _Exercise(NamedTuple):
    """The rules of an American or a Bermudan option."""

    contract: Claim
    is_continuous: Array
    price: adi.PriceAxis

    def is_live(self) -> Array:
        return jnp.ones((len(self.price.nodes), 1, 1))

    def place(self, _: Array | None) -> tuple[Array, Array]:
        return self.price.nodes, self.is_live()

    def at_maturity(self, moment: _Moment) -> Array:
        return _positive_part(moment.payoff(self.price.nodes, self.contract.sign))

    def at_date(self, values: Array, moment: _Moment) -> Array:
        def offer(values: Array, is_open: Array, is_before_dividend: bool) -> Array:
            payoff = moment.payoff(self.price.nodes, self.contract.sign, is_before_dividend)
            return values + jnp.where(is_open & _IS_CONTRACT, _positive_part(payoff - values), 0.0)

        market = moment.market
        if market.is_observed is not None:
            values = offer(values, market.is_observed, False)
        if market.cash is None:
            return values
        is_paying = (market.cash if market.drop is None else market.cash + market.drop) > 0
        return offer(values, self.is_continuous & is_paying & (self.contract.sign > 0), True)

    def step_back(
        self, equation: adi.Equation, values: Array, step: adi.Step, start: _Moment, _: _Moment
    ) -> Array:
        payoff = start.payoff(self.price.nodes, self.contract.sign)[:, 0]
        return equation.step_back(values, step, jnp.where(self.is_continuous & (payoff > 0), payoff, -1.0))


class _KnockOut(NamedTuple):
    """The rules of a contract that ends at a barrier. The first barrier is on the node at 1."""

    contract: Claim
    is_continuous: Array
    price: adi.PriceAxis

    def is_live(self) -> Array:
        return jnp.where(
            self.is_continuous & _IS_CONTRACT & (self._inside(1.0, self.contract.side) < 0.75), 0.0, 1.0
        )

    def place(self, far: Array | None) -> tuple[Array, Array]:
        """The nodes and which of them are live, with any second barrier at `far`."""
        if far is None:
            return self.price.nodes, self.is_live()
        nodes, index = mesh.with_node_on(self.price.nodes, jnp.where(self.is_continuous, far, jnp.inf))
        return nodes, self.is_live() * ~(_IS_CONTRACT & (jnp.arange(len(nodes)) >= index)[:, None, None])

    def at_maturity(self, moment: _Moment) -> Array:
        nodes, is_live = self.place(moment.far)
        values = _positive_part(moment.payoff(nodes, self.contract.sign))
        if (payments := self.contract.payments) is not None:
            # What is paid on a touch is valued elsewhere, as if it were sure. So it is taken off here.
            cash = (payments.if_never - payments.at_expiry) / self.contract.strike * moment.market.discount
            option = 1.0 * self.contract.is_out - 1.0 * self.contract.is_in
            values = jnp.where(_IS_CONTRACT, option * values + cash, values)
        return self._kept(values, is_live, moment)

    def at_date(self, values: Array, moment: _Moment) -> Array:
        market = moment.market
        if market.is_observed is not None:
            inside = self._inside(1.0, self.contract.side)
            inside *= 1.0 if moment.far is None else self._inside(moment.far, 1.0)
            values = self._kept(values, jnp.where(market.is_observed & _IS_CONTRACT, inside, 1.0), moment)
        after, is_live_after = self.place(moment.far)
        before, is_live = self.place(moment.far_before)
        if market.cash is not None:
            # The barrier is elsewhere against the escrowed price before the dividend, so the nodes move.
            moved = before * moment.scale_before / moment.scale
            moved *= 1.0 if market.drop is None else jnp.exp(-market.drop)
            if market.event_variance is not None:  # an event's jump has spread values beyond the barrier
                values = self._kept(values, is_live_after, moment)
            within = jnp.clip(moved, after[0], after[-1])
            indices, weights = mesh.interpolation(after, within, _POINTS)
            weights = weights[0] + (moved - within)[:, None] * weights[1]
            values = (values[indices] * weights[..., None, None]).sum(1)
        return self._kept(values, is_live, moment)

    def step_back(
        self, equation: adi.Equation, values: Array, step: adi.Step, start: _Moment, end: _Moment
    ) -> Array:
        if self.contract.payments is not None:
            step = step._replace(beyond_barrier=self._rebate(start) - self._rebate(end))
        if start.far is not None:
            nodes, is_live = self.place(start.far)
            equation = equation._replace(price=adi.PriceAxis.of(nodes), is_live=is_live)
            values = self._kept(values, is_live, end)
        return equation.step_back(values, step)

    def _kept(self, values: Array, share: Array, moment: _Moment) -> Array:
        """The values on a `share` of the paths. The others hit the barrier, and are paid for that."""
        return values * share + (1 - share) * self._rebate(moment)

    def _rebate(self, moment: _Moment) -> Array | float:
        payments = self.contract.payments
        return 0.0 if payments is None else payments.at_hit / self.contract.strike * moment.market.discount

    def _inside(self, level: Array | float, side: Array | float) -> Array:
        """The share of each node's cell that is inside a barrier: a half for a node on it."""
        nodes = self.price.nodes
        return jnp.clip(0.5 + side * (level - nodes) / mesh.half_differences(nodes), 0.0, 1.0)[:, None, None]


def _moments(timeline: Timeline, domain: Domain, contract: Claim) -> _Moment:
    cash = None if timeline.cash is None else timeline.cash / contract.strike
    market = timeline._replace(escrow=timeline.escrow / contract.strike, cash=cash)
    if contract.barrier is None:
        scale = jnp.exp(market.log_carry - market.log_carry[-1] * market.time / (market.time[-1] + 1e-30))
        return _Moment(market, scale, scale if market.drop is None else scale * jnp.exp(market.drop))
    # A barrier out of reach, even one below the escrowed cash, is as good as one just beyond the nodes.
    start = contract.spot[0] / contract.strike - market.escrow[0]
    low, high = (lax.stop_gradient(start) * jnp.exp(side * 1.5 * domain.reach) for side in (-1, 1))
    escrows = market.escrow, market.escrow + (0.0 if market.cash is None else market.cash)
    scales = [jnp.clip(contract.barrier / contract.strike - cash, low, high) for cash in escrows]
    if contract.far_barrier is None:
        return _Moment(market, *scales)
    far = [
        (contract.far_barrier / contract.strike - cash) / x for cash, x in zip(escrows, scales, strict=True)
    ]
    return _Moment(market, *scales, *far)


def _price_nodes(moments: _Moment, domain: Domain, cells: int, starts: Array, is_shared: bool) -> Array:
    """Dense at 1, which is the strike or the barrier, and unless `is_shared` at the other levels too."""
    log_starts, log_scale = lax.stop_gradient((jnp.log(starts), jnp.log(moments.scale)))
    if is_shared:
        reach = jnp.maximum(domain.reach, abs(log_starts).max() + domain.reach / 2)
        low, high, centres, widths = -reach, reach, jnp.zeros(1), domain.width
    else:
        start = log_starts[0]
        low = start + log_scale[0] - log_scale.max() - domain.reach
        high = start + log_scale[0] - log_scale.min() + domain.reach
        centres, widths = jnp.stack([0.0, -log_scale[-1], start]), domain.width * jnp.array([0.3, 1, 1])
        if moments.far is not None:  # a narrow corridor needs its share of the nodes
            gap = lax.stop_gradient(jnp.log(jnp.maximum(moments.far[-1], 1 + 1e-6)))
            centres, widths = jnp.append(centres, gap), jnp.minimum(jnp.append(widths, widths[0]), gap / 4)
        centres = jnp.clip(centres, low - domain.reach, high + domain.reach)
    return jnp.exp(mesh.price_nodes(low, high, centres, widths, cells, split=2))


def _positive_part(values: Array) -> Array:
    """max(values, 0), averaged over each node's cell, so that the error does not depend on where the kink falls."""
    half = abs(mesh.half_differences(values)) / 2
    is_near = abs(values) < half - 1e-15
    return jnp.where(
        is_near, (values + half) ** 2 / (4 * jnp.where(is_near, half, 1.0)), jnp.maximum(values, 0.0)
    )
