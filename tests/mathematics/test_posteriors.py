"""The shared model and an arm's uncertainty, against dense posteriors."""

import numpy as np
import pytest

from gmcp_bandit.glm.families import FAMILIES, curvatures
from gmcp_bandit.recipe import RECIPE
from gmcp_bandit.training.auto.uncertainty import uncertainty
from gmcp_bandit.training.shared.change_points import _log_evidence
from gmcp_bandit.training.shared.effects import JointFit
from gmcp_bandit.training.shared.factors import predict
from gmcp_bandit.training.shared.priors import Priors
from tests.mathematics.support import data_of, log_normal_density


def drawn(family, count=600):
    rng = np.random.default_rng(0)
    x, arms, sizes = (
        rng.normal([0, 50, 0], [1, 10, 1], (count, 3)),
        rng.integers(4, size=count),
        rng.normal(size=count),
    )
    mean = FAMILIES[family].mean(0.8 * x[:, 0] + (x[:, 1] - 50) / 10 * (arms == 1) + 0.3 * arms + 0.5 * sizes)
    draw = {"linear": rng.normal, "logistic": lambda p: rng.binomial(1, p), "poisson": rng.poisson}[family]
    return data_of(x, arms, draw(mean).astype(float), arm_features=[{"size": size} for size in sizes])


@pytest.mark.parametrize("family", FAMILIES)
def test_the_shared_fit_is_the_mode_of_the_posterior_of_terms_and_levels(family, monkeypatch):
    data = drawn(family)
    fit = JointFit(data, FAMILIES[family], RECIPE)
    monkeypatch.setattr(Priors, "update", lambda *_: None)
    fit.improve(10)
    x = np.hstack([fit.terms.products.sparse(fit.terms.columns).dense(), np.eye(4)[fit.arms]])
    prior, found = np.r_[fit.priors.variances, [fit.level_variance] * 4], np.r_[fit.beta, fit.levels]
    base, theta = fit.predictor() - x @ found, np.zeros(len(found))
    for _ in range(30):
        mean = FAMILIES[family].mean(base + x @ theta)
        hessian = x.T * curvatures(FAMILIES[family], mean) @ x / fit.dispersion + np.diag(1 / prior)
        theta += np.linalg.solve(hessian, x.T @ (data.rewards - mean) / fit.dispersion - theta / prior)
    assert found == pytest.approx(theta, abs=1e-3)


def test_the_effects_in_the_callers_units_predict_as_the_fit_does():
    data = drawn("linear")
    fit = JointFit(data, FAMILIES["linear"], RECIPE)
    effects = fit.pruned()
    assert predict(effects, data, own=True) == pytest.approx(fit.effects_on_samples())
    intercept, on_users = effects.on_users()
    assert on_users["0"] == pytest.approx(0.8, abs=0.2)
    average = dict(zip(effects.users, effects.user_centres, strict=True))
    assert intercept + sum(b * average[name] for name, b in on_users.items()) == pytest.approx(
        effects.coefficients[0]
    )


def test_priors_shrink_a_group_without_effect_and_believe_a_lone_large_one():
    rng = np.random.default_rng(0)
    users = [{f"idle={rng.integers(12)}": 1.0, f"lone={rng.integers(12)}": 1.0} for _ in range(4_000)]
    rewards = [rng.normal(3 * ("lone=5" in user)) for user in users]
    effects = JointFit(
        data_of(users, rng.integers(2, size=4_000), rewards), FAMILIES["linear"], RECIPE
    ).pruned()
    assert effects.on_users()[1] == pytest.approx({"lone=5": 3}, abs=0.25)


@pytest.mark.parametrize("family", ["linear", "poisson"])
def test_an_arms_uncertainty_is_the_laplace_approximation(family):
    rng = np.random.default_rng(0)
    x, scale, prior = rng.normal(2, [1, 3, 9], (80, 3)), np.array([1.0, 3.0, 9.0]), np.array([0.5, 0.01, 2.0])
    found = uncertainty(
        data_of(x, [0] * 80, np.ones(80)), FAMILIES[family], np.zeros(80), scale, prior, np.ones(3), 0.0
    )
    design, user = np.hstack([np.ones((80, 1)), x]), np.array([1, 4.0, -2.0, 7.0])
    covariance = np.linalg.inv(design.T @ design + np.diag(np.r_[0, scale**2 / prior]))
    z = (user[1:] - found.centre) / found.scale
    variance = found.base + z @ np.frombuffer(found.matrix, "<f4").reshape(3, 3) @ z
    assert variance == pytest.approx(user @ covariance @ user, rel=1e-5)


def test_the_evidence_for_a_regression_is_its_marginal_likelihood():
    rows = np.random.default_rng(0).normal(size=(40, 5))
    x, z = rows[:, :-1], rows[:, -1]
    gained = log_normal_density(z, np.eye(40) + x @ x.T) - log_normal_density(z, np.eye(40))
    assert _log_evidence((rows.T @ rows)[None])[0] == pytest.approx(gained)
