"""A model that writes only `dynamics`: its transform against the ODEs and simulation, and what is refused."""

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.integrate import solve_ivp

import jaxvol
from jaxvol.models.dynamics import Dynamics, Factor, Jumps, Piecewise, Regimes
from jaxvol.models.moving_level import MovingLevelModel
from jaxvol.models.parameters import NON_NEGATIVE, REAL, SIGMA, V0, Parameter, Value
from jaxvol.models.vega import vega_weights
from jaxvol.pricing import semi_monte_carlo

FACTOR, JUMPS, CHAIN = Factor(0.04, 2.0, 0.04, 0.5, -0.7), Jumps(0.5, -0.1, 0.15), Regimes([1.5, 4.0], 0.7)
HESTON = dict(zip(("v0", "kappa", "theta", "sigma", "rho"), FACTOR, strict=False))
TERMS = {"spot": 100.0, "strike": 100.0, "maturity": 0.5}
BATES_PRICE = 6.1395


def stating(dynamics, base=jaxvol.Model):
    """A model with these fixed dynamics."""

    class Stated(base):
        unused: Value = V0.field(default=0.04)

        def dynamics(self):
            return dynamics

    return Stated()


def with_parameters(dynamics):
    """A model with these dynamics, every number of which is a parameter."""
    values, rebuild = ravel_pytree(
        dynamics._replace(factors=[f._replace(power=None) for f in dynamics.factors])
    )

    class Free(jaxvol.Model):
        x: Value = Parameter("all the numbers", REAL, (-1.0, 1.0)).field(len(values))

        def dynamics(self):
            core = rebuild(self.x)
            return core._replace(factors=[factor._replace(power=0.5) for factor in core.factors])

    return Free(x=np.asarray(values))


def random_dynamics(seed):
    """Each optional part is present or not, and each that may differ by regime does or does not."""
    rng = np.random.default_rng(seed)
    has_regimes = rng.random() < 0.8

    def draw(low, high, chance=1.0):
        if rng.random() >= chance:
            return None
        return rng.uniform(low, high, 2) if has_regimes and rng.random() < 0.5 else rng.uniform(low, high)

    def factor():
        v0, kappa, sigma, rho = rng.uniform([0.04, 1.0, 0.1, -0.8], [0.08, 4.0, 0.25, 0.2])
        terms = draw(0.005, 0.02, 0.3), draw(-0.02, 0.06, 0.3), draw(0.005, 0.02, 0.3)
        return Factor(v0, kappa, draw(0.04, 0.12), sigma, rho, 0.5, *terms)

    factors = tuple(factor() for _ in range(rng.integers(3)))
    jumps = Jumps(draw(0.2, 4.0), draw(-0.15, 0.05), draw(0.03, 0.15)) if rng.random() < 0.75 else None
    constant = draw(0.01, 0.1, 0.5 if factors else 1.0)
    regimes = Regimes(rng.uniform(0.5, 8.0, 2), rng.random()) if has_regimes else None
    return Dynamics(factors, 0.0 if constant is None else constant, jumps, regimes)


def by_the_odes(dynamics, u, maturity):
    """The transform from the equations for each factor's D and ∫D, and for the expectation in each regime."""
    (leave, enter), p1 = dynamics.regimes or ((0.0, 0.0), 1.0)
    rate, mean, vol = dynamics.jumps or (0.0, 0.0, 0.0)
    steady = -dynamics.constant_variance * u * (u + 1j) / 2 + rate * (
        np.exp(1j * u * mean - (u * vol) ** 2 / 2) - 1 - 1j * u * np.expm1(mean + vol**2 / 2)
    )

    def slopes(_, y):
        growth, more = steady * np.ones(2), []
        for f, (d, integral) in zip(dynamics.factors, y[2:].reshape(-1, 2), strict=True):
            noise, drift, level_vol = (0.0 if term is None else term for term in f[6:])
            level = f.kappa * integral
            growth += (
                f.kappa * f.theta * d + drift * level + ((level_vol * level) ** 2 + (noise * d) ** 2) / 2
            )
            more += [f.sigma**2 * d * d / 2 - (f.kappa - 1j * f.rho * f.sigma * u) * d - u * (u + 1j) / 2, d]
        return [*(growth * y[:2] + np.array([leave, -enter]) * (y[1] - y[0])), *more]

    first = np.r_[1, 1, np.zeros(2 * len(dynamics.factors))] + 0j
    y = solve_ivp(slopes, (0, maturity), first, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
    return (p1 * y[0] + (1 - p1) * y[1]) * np.exp(np.dot([f.v0 for f in dynamics.factors], y[2::2]))


COUPLED = Dynamics(
    (FACTOR._replace(theta=np.array([0.03, 0.1]), sigma=0.2, noise=0.01), FACTOR._replace(kappa=8.0)),
    np.array([0.0, 0.03]),
    Jumps(np.array([0.2, 5.0]), np.array([0.02, -0.1]), 0.08),
    Regimes(np.array([1.5, 4.0]), 0.7),
)
SWITCHING_JUMPS = COUPLED._replace(factors=(FACTOR,))


@pytest.mark.parametrize(
    "seed", [0, 1, 2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 12))]
)
def test_the_transform_of_random_dynamics_solves_their_equations(seed):
    dynamics, w = random_dynamics(seed), np.array([0.0, 1.0, 4.0, 12.0])
    u = np.r_[w - 0.5j, 0, -1j, 3.0, -2j]

    def both(model):
        real, imaginary = model.log_lewis(jnp.asarray(w), jnp.asarray(0.8))
        return jnp.r_[model.cf(u, 0.8), jnp.exp(real + 1j * imaginary)]

    expected = [by_the_odes(dynamics, each, 0.8) for each in u]
    np.testing.assert_allclose(jax.jit(both)(stating(dynamics)), expected + expected[: len(w)], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_random_dynamics_price_as_they_simulate(seed):
    model, terms = stating(random_dynamics(seed)), TERMS | {"strike": np.array([75.0, 100.0, 125.0])}
    simulated = jaxvol.simulate_price(model, **terms, paths=40_000, steps=64)
    gap = abs(jaxvol.price(model, **terms) - simulated.price)
    assert (gap < 4 * simulated.standard_error + 2e-3).all()


@pytest.mark.slow
@pytest.mark.parametrize("dynamics", [SWITCHING_JUMPS, COUPLED], ids=["switching jumps", "coupled"])
def test_a_fit_s_transforms_have_the_derivatives_of_the_equations(dynamics):
    model, w = with_parameters(dynamics), np.array([0.5, 5.0])
    step = 1e-5 * model.x * np.random.default_rng(0).normal(size=model.x.shape)

    def change(model, direction):
        def transforms(model):
            hooks = model.coarse_log_lewis, model._finer_log_lewis
            return jnp.stack(
                [jnp.exp(jax.lax.complex(*hook(jnp.asarray(w), jnp.asarray(0.6)))) for hook in hooks]
            )

        return jax.jvp(transforms, (model,), (direction,))[1]

    moved = [jax.tree.map(np.asarray, model.replace(x=model.x + side * step).dynamics()) for side in (1, -1)]
    up, down = (np.array([by_the_odes(each, x - 0.5j, 0.6) for x in w]) for each in moved)
    coarse, finer = jax.jit(change)(model, model.replace(x=step))
    np.testing.assert_allclose(coarse, (up - down) / 2, rtol=2e-2)
    np.testing.assert_allclose(finer, (up - down) / 2, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "dynamics", [SWITCHING_JUMPS._replace(factors=()), COUPLED], ids=["no factor", "coupled"]
)
def test_swaps_under_switching_jumps_agree_with_both_simulations(dynamics):
    model, terms = stating(dynamics), {"maturity": 1.0, "observations": 4, "rate": 0.03}
    strike = jaxvol.variance_swap(model, **terms)
    simulated = jaxvol.simulate_swaps(model, **terms, paths=40_000, steps=64)
    assert abs(strike - simulated.variance_strike) < 4 * simulated.variance_standard_error
    value, error = semi_monte_carlo.variance_strike(model, **terms)
    assert abs(strike - value) < 4 * error
    continuous, frequent = (
        jaxvol.variance_swap(model, maturity=1.0, observations=count, returns="log") for count in (None, 256)
    )
    assert continuous == pytest.approx(float(frequent), rel=2e-3)


@pytest.mark.slow
def test_a_forward_start_under_switching_jumps_agrees_with_paths():
    model = stating(SWITCHING_JUMPS._replace(regimes=Regimes(np.array([3.0, 1.0]), 1.0)))
    spot = np.asarray(jaxvol.simulate_paths(model, spot=1.0, times=[0.5, 0.75], paths=100_000, steps=48).spot)
    payoff = np.maximum(0.9 * spot[:, 0] - spot[:, 1], 0)
    put = jaxvol.forward_start_price(model, spot=1.0, moneyness=0.9, start=0.5, maturity=0.75, is_call=False)
    assert abs(put - payoff.mean()) < 4 * payoff.std() / np.sqrt(len(payoff))


@pytest.mark.parametrize("base", [jaxvol.Model, MovingLevelModel])
def test_jumps_and_a_constant_variance_are_never_dropped(base):
    bates = jaxvol.Bates(**HESTON, jump_rate=0.5, jump_mean=-0.1, jump_vol=0.15)
    model = stating(Dynamics(FACTOR, 0.01, JUMPS), base)
    expected = jax.jit(lambda: bates.cf(3.0, 0.5) * jaxvol.BlackScholes(sigma=0.1).cf(3.0, 0.5))()
    assert abs(jax.jit(model.cf)(3.0, 0.5) - expected) < 1e-14


def test_a_subclass_s_new_dynamics_replace_its_parent_s_transform():
    class WithJumps(jaxvol.Heston):
        def dynamics(self):
            return super().dynamics()._replace(jumps=JUMPS)

    class ByHand(WithJumps):
        """Its `log_cf` builds on the parent's, which must not then read these dynamics and count a term twice."""

        def log_cf(self, u, maturity):
            return super().log_cf(u, maturity) - 0.01 * maturity * u * (u + 1j) / 2

        def dynamics(self):
            return super().dynamics()._replace(constant_variance=0.01)

    model = cloudpickle.loads(cloudpickle.dumps(WithJumps(**HESTON)))
    assert jaxvol.price(model, **TERMS) == pytest.approx(BATES_PRICE, abs=1e-4)
    expected = by_the_odes(Dynamics((FACTOR,), 0.01, JUMPS), 3.0, 0.5)
    assert jax.jit(ByHand(**HESTON).cf)(3.0, 0.5) == pytest.approx(expected, abs=1e-9)


def test_pieces_a_clock_and_events_in_the_dynamics_count():
    pieces = jaxvol.PiecewiseHeston(
        v0=0.04, breaks=[0.2], kappa=[2.0, 2.0], theta=[0.04, 0.09], sigma=[0.5, 0.5], rho=[-0.7, -0.7]
    )
    clocked = jaxvol.Clocked(model=jaxvol.Heston(**HESTON), times=[0.1, 0.3], speeds=[2.0, 0.5])
    parts = jaxvol.WithEvents(model=clocked, times=[0.2], move=[0.05])
    for model, dynamics in ((pieces, Piecewise([0.2], FACTOR._replace(theta=[0.04, 0.09]))), (parts, None)):
        stated = stating(dynamics or model.dynamics())
        found, expected = jax.jit(
            lambda *both: [(x.cf(3.0, 0.5), x.log_lewis(jnp.ones(1), jnp.full(1, 0.5))) for x in both]
        )(stated, model)
        np.testing.assert_allclose(*(ravel_pytree(x)[0] for x in (found, expected)), atol=1e-13)


@pytest.mark.parametrize(
    ("dynamics", "message"),
    [
        (FACTOR, "must return a jaxvol.models.dynamics.Dynamics"),
        (Dynamics([tuple(FACTOR)]), r"factors\[0\] must be a jaxvol.models.dynamics.Factor"),
        (Dynamics(jumps=[JUMPS, JUMPS]), "jumps must be a jaxvol.models.dynamics.Jumps"),
        (Dynamics([FACTOR._replace(kappa=[1, 2])], regimes=CHAIN), "kappa must be one number.*cannot differ"),
        (Dynamics([FACTOR, FACTOR._replace(rho=[0, 1])], regimes=CHAIN), r"factors\[1\].rho must be one"),
        (
            Dynamics([FACTOR._replace(theta=[0.1, 0.2])]),
            "theta must be one number.*give the Dynamics `regimes`",
        ),
        (Dynamics([FACTOR._replace(v0=None)]), "v0 must be a number"),
        (Dynamics([FACTOR._replace(power=1.5)]), "power must be the plain number 0.5 or 1"),
        (Dynamics(jumps=JUMPS._replace(rate=[1, 2])), "jumps.rate must be one number"),
        (Dynamics(constant_variance=[0.1, 0.2, 0.3], regimes=CHAIN), "constant_variance.*two regimes"),
        (Dynamics(constant_variance=0.1, regimes=Regimes(1.0, 1.0)), "switch_rates must be a pair"),
        (Dynamics(constant_variance=0.1, regimes=Regimes([1, 2], [1, 0])), "p1 must be one number"),
        (Piecewise((0.5,), FACTOR._replace(noise=0.1)), "takes no noise"),
        (Piecewise((0.5,), FACTOR._replace(power=1.0)), "takes no power"),
        (Piecewise((0.5, 0.2), FACTOR), "breaks must be plain, increasing"),
        (Piecewise((0.5,), FACTOR._replace(theta=[0.1] * 3)), "theta must be one number or 2"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_field_that_no_engine_can_honour_is_refused_by_name(dynamics, message):
    model = stating(dynamics)
    for call in (
        lambda: jaxvol.price(model, **TERMS),
        lambda: jaxvol.simulate_price(model, **TERMS),
        lambda: jaxvol.variance_swap(model, maturity=1.0),
        lambda: jaxvol.american_price(model, **TERMS),
    ):
        with pytest.raises(jaxvol.InputError, match=message):
            call()


@pytest.mark.parametrize(
    ("factor", "message"),
    [
        (FACTOR._replace(power=1.0), r"factors\[0\].power is 1"),
        (FACTOR._replace(sigma=[1, 2]), "sigma differs"),
    ],
)
def test_dynamics_that_are_not_affine_have_no_transform(factor, message):
    model = stating(Dynamics((factor,), regimes=CHAIN))
    assert not model.has_log_cf
    for call in (lambda: jaxvol.price(model, **TERMS), lambda: jaxvol.variance_swap(model, maturity=1.0)):
        with pytest.raises(jaxvol.InputError, match=message):
            call()


@pytest.mark.parametrize(
    "dynamics", [Dynamics(jumps=JUMPS._replace(rate=-1.0)), Dynamics((FACTOR._replace(rho=-1.2),))]
)
def test_dynamics_out_of_range_are_not_valid(dynamics):
    assert not jax.jit(lambda model: model.is_valid())(stating(dynamics))


def test_a_population_answers_for_its_members():
    population = jax.tree.map(lambda x: np.stack([x] * 3), with_parameters(COUPLED))
    assert (population.can_rebound, population.has_log_cf) == (True, True)
    assert not with_parameters(SWITCHING_JUMPS).can_rebound
    hestons = jaxvol.Heston(**HESTON | {"v0": np.array([0.04, 0.09])})
    assert jax.jit(hestons.cf)(3.0, 0.5)[0] == pytest.approx(by_the_odes(Dynamics((FACTOR,)), 3.0, 0.5))


VOL = Parameter("volatility", NON_NEGATIVE, (0.01, 1.0), powers=(0.5, 0))
NO_UNIT = Parameter("unknown", NON_NEGATIVE, (0.01, 1.0))


@pytest.mark.parametrize(
    ("fields", "dynamics", "expected"),
    [
        ({"a": V0, "sigma": SIGMA}, None, {"a": 2 * 0.3}),
        ({"a": VOL}, None, {"a": 1.0}),
        ({"sigma": NO_UNIT}, None, None),
        ({"a": V0, "b": V0}, None, None),
        ({"sigma": NO_UNIT}, lambda m: Dynamics(constant_variance=m.sigma**2), {"sigma": 1.0}),
        ({"sigma": NO_UNIT}, lambda m: Dynamics(FACTOR._replace(sigma=m.sigma)), {"sigma": np.nan}),
        ({"a": V0, "b": V0}, lambda m: Dynamics(FACTOR._replace(v0=m.a, theta=m.b)), {"a": 0.6, "b": 0.0}),
        (
            {"a": VOL, "b": V0},
            lambda m: Dynamics(FACTOR._replace(v0=m.a**2), m.b),
            {"a": 0.0981**0.5 / 0.09, "b": 0},
        ),
    ],
)
def test_vega_follows_the_units_and_the_dynamics_not_the_names(fields, dynamics, expected):
    body = {name: spec.field(default=0.09) for name, spec in fields.items()}
    body |= {"__annotations__": dict.fromkeys(fields, Value)} | ({"dynamics": dynamics} if dynamics else {})
    weights = jax.jit(vega_weights)(type("Own", (jaxvol.Model,), body)())
    assert weights == (expected and pytest.approx(expected, nan_ok=True))
