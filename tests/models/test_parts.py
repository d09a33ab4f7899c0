"""A clock and events: their transforms against limits, and what they pass on from the model inside."""

import json
import pickle

import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxvol
from jaxvol import Clocked, InputError, WithEvents
from jaxvol.models import describe_model, split_name
from jaxvol.models.base import MODELS
from jaxvol.models.parts import unwrap

HESTON = jaxvol.Heston(v0=0.04, kappa=1.5, theta=0.05, sigma=0.6, rho=-0.7)
CLOCK = {"times": [0.1, 0.2, 0.5], "speeds": [3.0, 0.0, 0.5]}
EVENTS = {"times": [0.05, 0.25], "move": [0.1, 0.06]}
STRIKES = np.array([85.0, 100.0, 115.0])
MATURITIES = np.array([[0.05], [0.15], [0.25], [1.0]])
BUSINESS = np.array([[0.15], [0.3], [0.325], [0.7]])
EVENT_VARIANCE = np.array([[0.0], [0.01], [0.01], [0.0136]])  # an event at a maturity comes after it


def both(model):
    return WithEvents(model=Clocked(model=model, **CLOCK), **EVENTS)


def price(model, **changes):
    return jaxvol.price(model, **{"spot": 100.0, "strike": STRIKES, "maturity": MATURITIES} | changes)


@pytest.mark.parametrize("method", ["lewis", "gil-pelaez", "cos", "saddle-point"])
def test_black_scholes_with_parts_is_black_s_formula_in_calendar_rates(method):
    deviation, forward = np.sqrt(0.04 * BUSINESS + EVENT_VARIANCE), 100 * np.exp(0.05 * MATURITIES)
    d = np.log(forward / STRIKES) / deviation + deviation / 2
    expected = 100 * (norm.cdf(d) - STRIKES / forward * norm.cdf(d - deviation))
    model = both(jaxvol.BlackScholes(sigma=0.2))
    np.testing.assert_allclose(price(model, rate=0.05, method=method), expected, atol=1e-7)


def test_events_are_a_mixture_over_the_spot_and_a_clock_changes_the_maturity():
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    spots = 100 * np.exp(np.sqrt(EVENT_VARIANCE) * nodes[:, None, None] - EVENT_VARIANCE / 2)
    expected = np.tensordot(weights / weights.sum(), price(HESTON, spot=spots, maturity=BUSINESS), 1)
    np.testing.assert_allclose(price(both(HESTON)), expected, atol=1e-6)


def test_the_order_of_the_parts_does_not_matter():
    other = Clocked(model=WithEvents(model=HESTON, **EVENTS), **CLOCK)
    np.testing.assert_array_equal(other.cf(1.5, MATURITIES), both(HESTON).cf(1.5, MATURITIES))
    assert other == both(HESTON)
    assert hash(other) == hash(both(HESTON))
    assert other.name == "heston+clock+events"
    assert unwrap(other) == (HESTON, other, other.model)
    assert unwrap(HESTON) == (HESTON, None, None)


def test_a_solved_transform_keeps_its_error_and_rough_heston_its_variance_swap():
    rough = jaxvol.RoughHeston(**vars(HESTON), hurst=0.1)
    model = both(rough)
    assert model.is_costly()
    assert model.grid_nodes == rough.grid_nodes
    strike = jaxvol.variance_swap(model, maturity=1.0, observations=None, returns="log")
    diffusion = 0.7 * jaxvol.variance_swap(rough, maturity=0.7, observations=None, returns="log")
    assert strike == pytest.approx(float(diffusion) + 1e4 * (0.0136 + (0.1**4 + 0.06**4) / 4), rel=1e-12)
    with pytest.raises(InputError, match="whole past"):
        jaxvol.simulate_price(model, spot=100, strike=100, maturity=1.0)


def test_greeks_meet_differences_and_theta_takes_today_s_speed():
    model, step = both(HESTON), 1e-6
    greeks = jaxvol.greeks(model, spot=100.0, strike=STRIKES, maturity=MATURITIES)
    assert set(greeks.parameters) == {*HESTON.parameters(), "speeds", "move"}
    for name in ("speeds", "move"):
        moved = model.replace(**{name: getattr(model, name) + step * np.eye(len(getattr(model, name)))[0]})
        np.testing.assert_allclose(
            greeks.parameters[name][..., 0], (price(moved) - greeks.price) / step, atol=2e-3
        )
    np.testing.assert_allclose(greeks.vega, 0.4 * greeks.parameters["v0"])
    at_knot = MATURITIES + 0.05 * np.array([[1], [1], [5], [0]])
    theta = jaxvol.greeks(model, spot=100.0, strike=STRIKES, maturity=at_knot).theta
    earlier = price(model.rolled(step), maturity=at_knot - step) - price(model, maturity=at_knot)
    np.testing.assert_allclose(theta, earlier / step, atol=2e-3)


def test_other_times_compile_nothing_new():
    model, compiled = both(HESTON), []
    price(model)

    def listen(event, duration, **_):
        compiled.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        moved = price(model.replace(times=[0.01, 0.3], model=model.model.replace(times=[0.02, 0.3, 0.4])))
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not compiled
    assert not np.allclose(moved, price(model))


def test_a_population_is_mapped_over_whether_or_not_its_events_share_a_move():
    many = jax.tree.map(lambda *values: np.array(values), HESTON, HESTON.replace(v0=0.09))
    for move in (0.08, [0.1, 0.06]):
        population = WithEvents(model=many, times=[0.1, 0.2], move=move)
        assert population.population_shape() == (2,)
        last = jax.tree.map(lambda leaf: leaf[1], population)
        assert (last.v0, last.population_shape()) == (0.09, ())
        np.testing.assert_array_equal(last.moves, np.broadcast_to(move, 2))
        np.testing.assert_allclose(
            jax.vmap(lambda one: one.event_variance(1.0))(population), (last.moves**2).sum()
        )


def test_chain_pricer_takes_a_population(root):
    chain = jaxvol.read_chain(root / "data" / "sample_chain.csv")
    pricer, models = jaxvol.ChainPricer(chain), [both(HESTON), both(HESTON).replace(speeds=[1.0, 2.0, 1.0])]
    prices = pricer(jax.tree.map(lambda *leaves: np.stack(leaves), *models))
    terms = {name: chain.quotes[name].to_numpy() for name in ("strike", "maturity")}
    is_call = (chain.quotes["type"] == "call").to_numpy()
    expected = jaxvol.price(models[1], curve=chain.curve, is_call=is_call, **terms)
    np.testing.assert_allclose(prices[1], expected, atol=1e-5 * chain.curve.spot)


def test_parameters_keep_their_names_and_are_stored_flat():
    model = both(jaxvol.GarchDiffusion(**vars(HESTON), formula="published")).replace(kappa=3.0, move=0.08)
    assert (model.kappa, model.formula, model.can_rebound) == (3.0, "published", True)
    stored = json.loads(json.dumps(model.to_dict()))
    assert stored == vars(HESTON) | {
        "model": "garch-diffusion+clock+events",
        "kappa": 3.0,
        "formula": "published",
        "clock_times": CLOCK["times"],
        "speeds": CLOCK["speeds"],
        "event_times": EVENTS["times"],
        "move": 0.08,
    }
    assert jaxvol.model_from_dict(stored) == model == pickle.loads(pickle.dumps(model))
    with pytest.raises(InputError, match="lacks speeds"):
        jaxvol.model_from_dict({key: value for key, value in stored.items() if key != "speeds"})


def test_names_are_split_into_a_class_and_its_parts():
    assert split_name("double-heston+events+clock") == (jaxvol.DoubleHeston, ("clock", "events"))
    assert split_name("bates") == (jaxvol.Bates, ())
    assert describe_model("heston+clock")["parameters"][-1]["name"] == "speeds"


def test_a_program_s_own_name_with_a_plus_is_still_its_own():
    class Own(jaxvol.Heston):
        name = "heston+jumps"

    try:
        assert split_name("heston+jumps") == (Own, ())
    finally:
        del MODELS[Own.name]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("heston+clok", "clock"),
        ("+clock", "no model"),
        ("heston+clock+clock", "twice"),
        ("bates+local-vol", "only to Heston"),
    ],
)
def test_a_bad_name_is_explained(name, message):
    with pytest.raises(InputError, match=message):
        split_name(name)


@pytest.mark.parametrize(
    ("kind", "fields", "message"),
    [
        (Clocked, {"times": [0.5, 0.1], "speeds": [1, 1]}, "increasing order"),
        (Clocked, {"times": [0.1, 0.5], "speeds": [1, 1, 1]}, "has 3 for 2"),
        (Clocked, {"times": [], "speeds": []}, "one or more"),
        (Clocked, {"times": [0.1], "speeds": [-1]}, "speeds must be"),
        (Clocked, CLOCK | {"model": both(HESTON)}, "already has the part"),
        (Clocked, CLOCK | {"model": "heston"}, "wraps a model"),
        (WithEvents, {"times": [-0.1], "move": 0.1}, "at least 0"),
        (WithEvents, {"times": [np.nan], "move": 0.1}, "years from today"),
        (WithEvents, {"times": [np.datetime64("2026-07-29")], "move": 0.1}, "Times are in years"),
        (WithEvents, {"times": [0.1, 0.2], "move": [0.1] * 3}, "3 values for 2 events"),
    ],
)
def test_bad_input_names_the_cause(kind, fields, message):
    with pytest.raises(InputError, match=message):
        kind(**{"model": HESTON} | fields)


def test_traced_times_out_of_order_are_invalid():
    is_valid = jax.jit(lambda times: Clocked(model=HESTON, times=times, speeds=[1, 2]).is_valid())
    assert is_valid(np.array([0.1, 0.2]))
    assert not is_valid(np.array([0.2, 0.1]))


def test_dynamics_inherited_under_a_new_transform_are_refused():
    class Wider(jaxvol.Heston):
        def log_cf(self, u, maturity):
            return super().log_cf(u, maturity) - 0.02 * maturity * u * (u + 1j)

    class Rewritten(Wider):
        dynamics = jaxvol.Heston.dynamics

    try:
        for model in (Wider(**vars(HESTON)), both(Wider(**vars(HESTON)))):
            for call in (
                lambda model: jaxvol.simulate_price(model, spot=100, strike=100, maturity=1),
                lambda model: jaxvol.simulate_paths(model, spot=100, times=[1]),
                lambda model: jaxvol.simulate_swaps(model, maturity=1),
                lambda model: jaxvol.asian_price(model, spot=100, strike=100, fixings=[1]),
                lambda model: jaxvol.barrier_price(model, spot=100, strike=100, barrier=120, maturity=1),
                lambda model: jaxvol.american_price(model, spot=100, strike=100, maturity=1),
                lambda model: jaxvol.variance_swap(model, maturity=1),
                lambda model: jaxvol.volatility_swap(model, maturity=1),
                lambda model: jaxvol.forward_start_price(model, spot=100, moneyness=1, start=1, maturity=2),
            ):
                with pytest.raises(InputError, match="Wider replaces `log_cf` but inherits `dynamics`"):
                    call(model)
        Rewritten(**vars(HESTON)).refuse_inherited("dynamics")
    finally:
        del MODELS[Wider.name], MODELS[Rewritten.name]
