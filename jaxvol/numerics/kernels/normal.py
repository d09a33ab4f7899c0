"""The normal tail without underflow or cancellation, for NumPy and JAX arrays alike."""

from typing import Any

import jax

from jaxvol.numerics.kernels.elementary import horner

# A Chebyshev fit of (z + 5) R(z) in (z − 5)/(z + 5), good to 5e-17 on the whole half line.
# fmt: off
_MILLS = (-3.5573872689803867e-10, -1.9658975117262993e-09, 3.314020668482012e-09, 2.3233082810126316e-08,
          -1.7716963082651302e-08, -1.6895078588786814e-07, 9.714014063729512e-08, 1.0865133209531299e-06,
          -8.364769829555506e-07, -6.940506858753588e-06, 9.975019887056722e-06, 4.1812674011026156e-05,
          -0.00012473575030704642, -0.00014883252059344195, 0.0013658591836822514, -0.001999962068763271,
          -0.007503282824110726, 0.05212550242204108, -0.17325473408686237, 0.4136447157321585,
          -0.7859110755465564, 1.2415470615738775, -1.66786659518896, 1.9280810471531575)
# fmt: on


def mills_ratio(z: Any) -> Any:
    """R(z) = N(−z)/n(z) for z >= 0."""
    return _traced_mills_ratio(z) if isinstance(z, jax.Array) else _mills_ratio(z)


def _mills_ratio(z: Any) -> Any:
    shifted = z + 5
    return horner(_MILLS, 1 - 10 / shifted) / shifted


_traced_mills_ratio = jax.custom_jvp(_mills_ratio)
_traced_mills_ratio.defjvps(lambda tangent, ratio, z: tangent * (z * ratio - 1))
