"""Each tuned kernel against its plain formula, in value and gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jaxvol.models.transforms.square_root import riccati
from jaxvol.numerics.kernels import complex_math, elementary, filon
from jaxvol.numerics.kernels.normal import mills_ratio
from jaxvol.numerics.kernels.partials import with_forward_partials, with_reverse_partials
from jaxvol.numerics.kernels.riccati import lewis_riccati

RNG = np.random.default_rng(0)
WIDE = 10 ** RNG.uniform(-100, 100, 500)
SIGNED = RNG.standard_normal((2, 500)) * 10 ** RNG.uniform(-8, 3, (2, 500))


def value_and_slopes(function, *arguments):
    def both(*point):
        return jnp.asarray(function(*point)), jax.jacrev(lambda p: jnp.asarray(function(*p)))(
            jnp.array(point)
        )

    return jax.jit(jax.vmap(both))(*arguments)


@pytest.mark.parametrize(
    ("tuned", "plain", "arguments"),
    [
        (elementary.log, jnp.log, (WIDE,)),
        (elementary.log1p, jnp.log1p, (np.concatenate([WIDE, -RNG.random(99)]),)),
        (elementary.arctan2, jnp.arctan2, SIGNED),
        (elementary.fusion_barrier, lambda x: x, (SIGNED[0],)),
    ],
)
def test_elementary_functions_to_the_last_bits(tuned, plain, arguments):
    for ours, theirs in zip(
        value_and_slopes(tuned, *arguments), value_and_slopes(plain, *arguments), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=5e-14)


def test_sine_and_cosine_to_the_rounding_of_the_angle():
    x = np.concatenate([SIGNED[0], np.pi / 2 * np.arange(-8, 9)])
    values, slopes = value_and_slopes(elementary.sincos, x)
    allowed = 1e-15 * (1 + abs(x))[:, None]
    assert (abs(values - np.c_[np.sin(x), np.cos(x)]) < allowed).all()
    assert (abs(slopes[..., 0] - np.c_[np.cos(x), -np.sin(x)]) < allowed).all()


def test_mills_ratio():
    z = np.concatenate([[0.0], 10 ** RNG.uniform(-3, 2, 300)])
    plain = np.sqrt(np.pi / 2) * special.erfcx(z / np.sqrt(2))
    values, slopes = value_and_slopes(mills_ratio, z)
    np.testing.assert_allclose([values, mills_ratio(z)], [plain, plain], rtol=2e-14)
    np.testing.assert_allclose(slopes[:, 0], z * plain - 1, atol=2e-14)


def test_riccati_in_real_arithmetic():
    def plain(w, *rest):
        value, integral = riccati(w - 0.5j, *rest)
        return value.real, value.imag, integral.real, integral.imag

    exponents = RNG.uniform([-2, -2.5, -2, -2], [3, 1.5, 1.7, 1], (400, 4)).T
    arguments = (*10**exponents, np.clip(RNG.uniform(-1.1, 1.1, 400), -1, 1))
    (values, slopes), (plain_values, plain_slopes) = (
        value_and_slopes(f, *arguments) for f in (lewis_riccati, plain)
    )
    size = abs(plain_values).max(1, keepdims=True)
    assert (abs(values - plain_values) < 1e-11 * size).all()
    assert (abs(slopes - plain_slopes) < 1e-7 * (size[..., None] + abs(plain_slopes))).all()


def test_filon_s_integral_and_its_slope():
    omega, order = np.array([0, 0.3, -2, 3.99, 4.01, -7, 50, 1e4]), np.arange(filon.ORDER)[:, None]
    coefficients = RNG.standard_normal((filon.ORDER, 2)) * 0.4**order
    weights = (coefficients[:, :1] + 1j * coefficients[:, 1:]) * 2 * 1j**order

    def integral(omega):
        return filon.oscillatory_integral(jnp.asarray(coefficients)[..., None], omega.reshape(1, 1))

    for ours, derivative in zip(value_and_slopes(integral, omega), (False, True), strict=True):
        bessel = special.spherical_jn(order, abs(omega), derivative) * np.where(omega < 0, -1, 1) ** (
            order + derivative
        )
        expected = (weights * bessel).sum(0)
        np.testing.assert_allclose(ours.reshape(-1, 2), np.c_[expected.real, expected.imag], atol=1e-13)
    np.testing.assert_allclose(filon.spherical_bessel(omega), special.spherical_jn(order, omega), atol=1e-9)


@pytest.mark.parametrize("name", ["exp", "log", "sqrt", "reciprocal"])
def test_complex_functions(name):
    z = RNG.uniform(-5, 5, 200) + 1j * RNG.uniform(-5, 5, 200)
    ours, plain = (
        jax.jit(lambda z, module=module: jax.jvp(getattr(module, name), (z,), (1j * z,)))(z)
        for module in (complex_math, jnp)
    )
    np.testing.assert_allclose(ours, plain, rtol=1e-13)


def test_shared_partials_give_the_plain_jacobian():
    def function(parameters, grid):
        return jnp.exp(1j * grid * parameters[0]) / (parameters[1] + grid)

    def by_scalars(a, b, grid):
        return function((a, b), grid)

    forms = (
        function,
        with_reverse_partials(function),
        lambda parameters, grid: with_forward_partials(by_scalars)(*parameters, grid),
    )
    parameters, grid = jnp.array([[0.7], [1.3]]), jnp.linspace(0, 3, 5)
    plain, *tuned = (jax.jit(jax.jacfwd(form))(parameters, grid) for form in forms)
    np.testing.assert_allclose(tuned, [plain, plain], rtol=1e-13)
