"""Options on a geometric mean, by transform. They are the best control variate for those on an arithmetic mean.

The log of the geometric mean is a weighted sum of the periods' log returns. A period's weight c is the share of
the fixings still to come. So its transform at the frequency u comes from solving the Riccati equations backwards
through the periods, at the frequency c·u in each.

Lewis's integral is taken by the trapezoid rule, which compiles in a third of the adaptive rule's time. Its many
nodes cost little beside a simulation. Where it is not accurate, the simulation goes without this control.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxvol.engines.fourier.forward_transform import log_independent_parts
from jaxvol.engines.status import error_limit
from jaxvol.models.dynamics import AnyDynamics, Dynamics, ExtendedDynamics, Piecewise, as_pieces
from jaxvol.models.transforms.piecewise import carry_back, segments
from jaxvol.numerics.black import black_price

_NODES, _STEP = 2048, 1 / 16  # the step is in units of one over the standard deviation


def geometric_options(
    dynamics: AnyDynamics,
    shares: Array,
    spans: Array,
    log_centre: Array,
    deviation: Array,
    strike: Array,
    is_call: Array,
) -> tuple[Array, Array]:
    """The forward of the geometric mean, and undiscounted options on it, or NaN where one cannot be trusted.

    The factors are square roots with fixed levels. `log_centre` is the mean of ln(forward) at the fixings,
    and `deviation` is roughly the standard deviation of the mean's logarithm.
    """
    step = _STEP / deviation
    w = step * jnp.arange(_NODES)
    exponent = _log_transform(dynamics, shares, spans, jnp.append(w - 0.5j, -1j))
    log_mean = exponent[-1].real
    exponent = exponent[:-1] - (1j * w + 0.5) * log_mean
    forward, variance, source = jnp.exp(log_centre + log_mean), -8 * exponent[0].real, w * w + 0.25

    strike = strike / forward
    phase = exponent.imag - w * jnp.log(strike)[..., None]
    terms = jnp.exp(exponent.real) * jnp.cos(phase) - jnp.exp(-variance * source / 2) * jnp.cos(
        phase - exponent.imag
    )
    terms *= (
        step / source * jnp.sqrt(strike)[..., None] / math.pi
    )  # the term at w = 0 is 0, so needs no halving
    value = black_price(1.0, strike, variance, 1.0, is_call) - terms.sum(-1)
    error = (
        abs(terms.sum(-1) - 2 * terms[..., ::2].sum(-1))
        + jnp.exp(exponent[-_NODES // 4 :].real.max()) / w[-1]
    )
    return forward, forward * jnp.where(error <= error_limit(value.dtype) / 30, value, jnp.nan)


def _log_transform(dynamics: AnyDynamics, shares: Array, spans: Array, u: Array) -> Array:
    whole, dates = ExtendedDynamics.of(dynamics), jnp.cumsum(spans)
    # A piecewise model has no jumps and no constant variance.
    core = Dynamics() if isinstance(whole.core, Piecewise) else whole.core
    factors, ends = as_pieces(whole.core), whole.business_time(dates)
    spans, events = (jnp.diff(x, prepend=0.0) for x in (ends, whole.event_variance(dates) + 0 * dates))

    def earlier(
        carry: tuple[list[Array], Array], period: tuple[Array, ...]
    ) -> tuple[tuple[list[Array], Array], None]:
        (later, exponent), (share, span, end, event) = carry, period
        parts = (segments(pieces, share * u, pieces.spans(end - span, end)) for pieces in factors)
        moved = [carry_back(*each) for each in zip(parts, later, strict=True)]
        exponent += log_independent_parts(core, share * u, span) + sum(total for _, total in moved)
        exponent -= event * share * u * (share * u + 1j) / 2
        return ([value for value, _ in moved], exponent), None

    (values, exponent), _ = lax.scan(
        earlier, ([0 * u] * len(factors), 0 * u), (shares, spans, ends, events), reverse=True
    )
    return exponent + sum(factor.v0 * value for (_, factor), value in zip(factors, values, strict=True))
