"""A richer model starts from the one inside it, and is never given parameters that have no price."""

import numpy as np
import pytest

import jaxvol
from jaxvol.calibration.checks import check_options
from jaxvol.calibration.objective.penalties import over_budget
from jaxvol.calibration.options import FitOptions
from jaxvol.calibration.parameters.family import Family, added_terms, values_of
from jaxvol.engines.fourier.fixed_grid import build_rule, sample
from jaxvol.models.base import MODELS

# So small a search finds nothing, which leaves the start from the inner fit to do the work.
FEEBLE = {"particles": 4, "generations": 1, "starts": 1}


@pytest.mark.slow
def test_he_chen_never_fits_worse_than_heston(noisy):
    simple, rich = (jaxvol.calibrate(noisy, name, refine="none", **FEEBLE) for name in ("heston", "he-chen"))
    assert rich.metrics["loss"] <= simple.metrics["loss"] * (1 + 1e-9)
    assert any("Fixed by default: v_bar = 0" in warning for warning in rich.warnings)


@pytest.mark.slow
def test_a_fit_stays_where_the_formula_is_a_characteristic_function(synthetic):
    # Fat tails at long maturities reward more noise in the level than the formula can bear.
    model = jaxvol.Heston(v0=0.04, kappa=2, theta=0.06, sigma=1.0, rho=-0.3)
    chain = synthetic(model)
    fit = jaxvol.calibrate(chain, "he-chen", fixed={"sigma": 0.2, "rho": -0.3, "kappa": 2, "theta_drift": 0})
    result = jaxvol.price_with_error(
        fit.model, spot=100, strike=100, maturity=np.unique(chain.quotes.maturity)
    )
    assert 1e-8 < np.max(result.error) / 100 < 1e-5
    assert any("held at the edge" in warning for warning in fit.warnings)
    with pytest.raises(jaxvol.InputError, match="No he-chen parameters"):
        jaxvol.calibrate(
            chain, "he-chen", fixed={"theta_vol": 1.0, "kappa": 5, "rho": 0, "theta0": 0.01}, **FEEBLE
        )


def negative_butterflies(model, maturity):
    """By how much each butterfly costs less than nothing, on strikes far beyond any that are quoted."""
    strikes = np.exp(np.linspace(-0.8, 0.5, 261))
    calls = np.asarray(jaxvol.price(model, spot=1.0, strike=strikes, maturity=maturity))
    return -np.minimum(np.diff(np.diff(calls) / np.diff(strikes)), 0.0)


@pytest.mark.slow
def test_a_hump_in_the_modulus_is_over_budget_although_it_has_a_price():
    plain = jaxvol.NDH(
        v0=[0.03235, 0.0103], kappa=[12.34, 5.723], v_bar=[0, 0], sigma=[1.937, 0.958], rho=[0.316, -0.9948],
        theta0=[0.00425, 0.045], theta_drift=[0.081, -0.019], theta_vol=[0, 0], v_noise=[0, 0],
    )  # fmt: skip
    humped = plain.replace(theta_vol=[0.087, 0.104], v_noise=[0.057, 0])
    grid = build_rule(np.array([0.619]), np.array([0.02]), np.ones((1, 1)), 24).grid
    for model, is_over in ((plain, False), (humped, True)):
        samples = sample(grid, model.log_lewis(grid.frequency, grid.maturity), True)
        assert (over_budget(samples.log_left, samples.rise) > 0).tolist() == [[False, is_over]]
    assert negative_butterflies(humped, 0.619).sum() > 0.3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "loss", "best"),
    [("benchmarks/dia_2012-05-10.csv", "price", 1.0823), ("sse50etf/2020-01-02.csv", "iv", 0.2504)],
)
def test_ndh_finds_a_small_chain_s_rare_best_fit(market, name, loss, best):
    """Each limit is the best of 8 seeds of a search that had no floor on the noises, and found it twice."""
    fit = jaxvol.calibrate(jaxvol.read_chain(market / name), "ndh", loss=loss)
    assert 100 * fit.metrics["loss"] ** 0.5 < 1.01 * best


@pytest.mark.slow
def test_a_loss_in_price_does_not_trade_a_wing_s_value_below_zero(market):
    chain = jaxvol.read_chain(market / "sse50etf/2019-12_to_2020-06.csv", date="2020-01-03", sides="calls")
    options = {"loss": "price", "weights": 1 / chain.quotes["price"].to_numpy()}
    fit = jaxvol.calibrate(chain, "garch-diffusion", formula="published", **options)
    assert fit.metrics["loss"] < 1.2 * jaxvol.calibrate(chain, "heston", **options).metrics["loss"]


def test_a_from_inner_that_takes_no_static_fields_still_lifts(heston):
    class Labelled(jaxvol.Heston):
        inner = jaxvol.Heston
        label: str = "desk"

        @classmethod
        def from_inner(cls, model):
            return cls(**vars(model))

    try:
        assert values_of(heston, Family.of(Labelled, None)).tolist() == list(vars(heston).values())
    finally:
        for name in [name for name, kind in MODELS.items() if kind is Labelled]:
            del MODELS[name]


@pytest.mark.slow
def test_a_shared_fit_and_one_with_a_prior_keep_the_wings_priced(market):
    days = jaxvol.read_days([market / "sse50etf/2019-12_to_2020-06.csv"], sides="calls")
    chains, options = list(days.values())[21:26], {"loss": "price", "formula": "published"}
    weights = [1 / chain.quotes["price"].to_numpy() for chain in chains]
    shared = jaxvol.calibrate_many(chains, "garch-diffusion", shared=True, weights=weights, **options)
    near = jaxvol.calibrate(chains[2], "garch-diffusion", prior=shared[2], weights=weights[2], **options)
    assert all(np.isfinite(fit.quotes["model_price"]).all() for fit in [*shared, near])
    assert near.metrics["loss"] < shared[2].metrics["loss"]


@pytest.mark.slow
def test_wings_that_have_a_price_are_not_held_up_at_the_fit_s_expense(market):
    """The limit is what the first release found, which had no floor on wings. A floor raises the error to 5.93."""
    window = {"sides": "calls", "min_days": 30, "max_days": 120, "max_distance": 0.1}
    chain = jaxvol.read_chain(market / "spx-2019/SPX_20190508.csv.gz", **window)
    assert jaxvol.calibrate(chain, "he-chen", loss="price", feller=True).metrics["price_mse"] < 1.01 * 2.5671


@pytest.mark.slow
def test_an_optimum_with_a_wing_below_zero_gives_way_to_one_with_a_price(market):
    """The limit is what release 0.2.0 found, by a second whole search with the wings held up."""
    chain = jaxvol.read_chain(market / "sse50etf/2019-12_to_2020-06.csv", date="2019-12-06", sides="calls")
    options = {"loss": "price", "weights": 1 / chain.quotes["price"].to_numpy()}
    fit = jaxvol.calibrate(chain, "non-affine", formula="published", **options)
    assert fit.metrics["loss"] < 1.38e-7
    # Some far strikes have no price under this fit.
    worst = max(np.nansum(negative_butterflies(fit.model, years)) for years in set(fit.quotes["maturity"]))
    assert any("hump" in warning for warning in fit.warnings) == (worst > 0.01), worst


def test_a_level_that_drifts_below_zero_is_pointed_out(noisy):
    fixed = {"theta0": 0.05, "theta_drift": -0.03, "theta_vol": 0}
    fit = jaxvol.calibrate(noisy, "he-chen", fixed=fixed, **FEEBLE)
    assert any("below zero" in warning for warning in fit.warnings)


def test_bounds_or_a_fixed_value_override_what_a_model_holds():
    name = "fractional-double-heston"
    assert len(check_options(name, FitOptions())) == 2  # both signs of xi
    (space,) = check_options(name, FitOptions(bounds={"xi": (0.1, 2)}, fixed={"hurst": 0.7}))
    assert space.is_free[space.family.elements("xi")]
    assert np.array(space.family.labels())[space.is_held].tolist() == ["epsilon"]


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        (jaxvol.DoubleHeston, set()),
        (jaxvol.RegimeHeChen, {"theta0", "theta_drift", "theta_vol"}),
        (jaxvol.MRSNDH, {"v_bar", "theta_drift", "theta_vol", "v_noise"}),
    ],
)
def test_the_added_terms_are_those_that_the_plain_model_lacks(kind, names):
    family = Family.of(kind, None)
    assert {label.partition("[")[0] for label in np.array(family.labels())[added_terms(family)]} == names
