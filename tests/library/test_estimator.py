import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, special
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from gmcp_bandit import TwoStepWeightedLasso, TwoStepWeightedLassoClassifier, TwoStepWeightedLassoCV
from gmcp_bandit.data.samples import Sample
from gmcp_bandit.estimators import _columns
from gmcp_bandit.glm.merging import Targets, merged
from gmcp_bandit.options import Spec
from gmcp_bandit.parsing import parse
from gmcp_bandit.training.learner import Progress
from gmcp_bandit.training.paper import PaperLearner

FAMILIES = ("linear", "logistic", "poisson")
MEAN = {"linear": lambda eta: eta, "logistic": special.expit, "poisson": np.exp}


def problem(family, seed=0, n=300, d=200, density=0.3):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d)) * (rng.random((n, d)) < density)
    mean = MEAN[family](X[:, :4] @ np.array([0.9, -0.7, 0.5, 0.15])[:d] + 0.3)
    draw = {"linear": rng.normal, "logistic": lambda p: rng.random(n) < p, "poisson": rng.poisson}
    return X, draw[family](mean).astype(float)


def by_skglm(family, X, y, weights):
    from skglm import datafits, penalties, solvers

    datafit = {"linear": datafits.Quadratic, "logistic": datafits.Logistic, "poisson": datafits.Poisson}[
        family
    ]()
    solver = solvers.ProxNewton(tol=1e-10, max_iter=200, fit_intercept=False)
    # The intercept is a column of ones without a penalty.
    X, weights = np.column_stack([X, np.ones(len(X))]), np.append(weights, 0)
    target = 2 * y - 1 if family == "logistic" else y
    return solver.solve(np.asfortranarray(X), target, datafit, penalties.WeightedL1(1.0, weights))[0]


@pytest.mark.filterwarnings("ignore:::skglm", "ignore::numba.NumbaPerformanceWarning")
@pytest.mark.parametrize("form", [np.array, np.asfortranarray, sparse.csr_array, sparse.csc_matrix])
@pytest.mark.parametrize("family", FAMILIES)
def test_each_step_agrees_with_skglm(family, form):
    X, y = problem(family)
    model = TwoStepWeightedLasso(family, alpha=0.02, a=3, tol=1e-9).fit(form(X), y)
    first = by_skglm(family, X, y, np.full(200, 0.02))
    second = by_skglm(family, X, y, np.maximum(0, 0.02 - np.abs(first[:-1]) / 3))
    assert np.abs(first - second).max() > 0.05
    assert np.append(model.lasso_coef_, model.lasso_intercept_) == pytest.approx(first, abs=1e-5)
    assert np.append(model.coef_, model.intercept_) == pytest.approx(second, abs=1e-5)


def assert_optimal(model, X, y):
    slack = 3 * model.tol * y.std() + 1e-7
    second = np.maximum(0, model.alpha - np.abs(model.lasso_coef_) / model.a)
    steps = [
        (model.lasso_coef_, model.lasso_intercept_, model.alpha),
        (model.coef_, model.intercept_, second),
    ]
    for coef, intercept, weights in steps:
        residual = MEAN[model.family](X @ coef + intercept) - y
        gradient = X.T @ residual / len(y)
        gaps = np.where(coef == 0, np.abs(gradient) - weights, np.abs(gradient + weights * np.sign(coef)))
        assert gaps.max() < slack
        assert abs(residual.mean()) < slack if model.fit_intercept else intercept == 0


@settings(max_examples=150)
@given(
    st.sampled_from(FAMILIES),
    st.integers(0, 10_000),
    st.integers(20, 150),
    st.integers(1, 400),
    st.sampled_from([0.02, 0.3, 1.0]),
    st.floats(0.003, 0.3),
    st.booleans(),
    st.booleans(),
)
def test_optimality_conditions_hold(family, seed, n, d, density, alpha, fit_intercept, compressed):
    X, y = problem(family, seed, n, d, density)
    model = TwoStepWeightedLasso(family, alpha, fit_intercept=fit_intercept)
    assert_optimal(model.fit(sparse.csr_array(X) if compressed else X, y), X, y)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_support_too_large_for_a_gram_matrix(family):
    X, y = problem(family, n=2000, d=3000, density=0.004)
    model = TwoStepWeightedLasso(family, alpha=0.0008).fit(sparse.csr_array(X), y)
    assert np.count_nonzero(model.lasso_coef_) > 300
    assert_optimal(model, X, y)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("family", FAMILIES)
def test_merging_equal_rows_changes_no_fit(family, fit_intercept):
    X, y = problem(family, n=6000, d=12, density=0.1)
    # Rows that differ only in a value must stay apart.
    X, y = np.sign(X), y + 1e9 * (family == "linear" and fit_intercept)
    rows = merged(_columns(sparse.csr_array(X)), Targets(y))
    assert len(rows.weights) == len(np.unique(X, axis=0)) < 2000
    fits = [
        TwoStepWeightedLasso(family, 0.004, fit_intercept=fit_intercept).fit(form(X), y)
        for form in (np.array, sparse.csr_array)
    ]
    assert np.count_nonzero(fits[0].coef_) >= 3
    assert fits[1].coef_ == pytest.approx(fits[0].coef_, abs=1e-4)
    assert fits[1].intercept_ == pytest.approx(fits[0].intercept_, abs=1e-4)


def test_a_strong_signal_gives_the_oracle_fit_where_the_lasso_is_biased():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 1000))
    y = X[:, :5] @ [1, 2, 3, 4, 5] + 0.5 * rng.standard_normal(200)
    model = TwoStepWeightedLasso(alpha=0.25).fit(X, y)
    oracle = np.linalg.lstsq(np.column_stack([X[:, :5], np.ones(200)]), y)[0]
    assert np.flatnonzero(model.coef_).tolist() == [0, 1, 2, 3, 4]
    assert np.append(model.coef_[:5], model.intercept_) == pytest.approx(oracle, abs=1e-5)
    assert (oracle[:5] - model.lasso_coef_[:5]).min() > 0.15


@pytest.mark.parametrize("family", FAMILIES)
def test_a_warm_start_reaches_the_cold_answer(family):
    X, y = problem(family)
    warm = TwoStepWeightedLasso(family, 0.03, tol=1e-9, warm_start=True).fit(X[:200], y[:200]).fit(X, y)
    assert warm.coef_ == pytest.approx(TwoStepWeightedLasso(family, 0.03, tol=1e-9).fit(X, y).coef_, abs=1e-6)


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_refit_proved_without_a_pass_equals_a_cold_fit(family, named, monkeypatch):
    monkeypatch.setattr("gmcp_bandit.training.estimator._ENTRIES_WORTH_BOUNDS", 0)
    X, y = problem(family, n=1300, d=400)
    # The last rows bring an effect that no earlier pass could have seen coming.
    X[1250:, 300], y[1250:] = 6, y.max()
    level = 0.06 if family == "logistic" else 0.2
    spec = parse(
        Spec, {"arms": ["a"], "family": family, "tuning": {"t0": 1, "h": 1, "lambda1": 1, "lambda2": level}}
    )
    rows = [{str(j): x[j] for j in np.flatnonzero(x)} if named else x for x in X]
    samples = [Sample(x, r, False) for x, r in zip(rows, y, strict=True)]
    warm, reused = PaperLearner(spec.reward, spec.fitting, spec.tuning), 0
    for size in range(1200, 1301, 10):
        cold = PaperLearner(spec.reward, spec.fitting, spec.tuning)
        for learner in (warm, cold):
            learner.samples.extend(samples[len(learner.samples) : size])
        fits = [learner.fit(None, Progress(1, 1, None)).whole.coefficients for learner in (warm, cold)]
        assert fits[0] == pytest.approx(fits[1], abs=1e-4)
        reused += len(warm._estimator._warm["whole"].steps.final.proof.residual) < size
    assert "300" in fits[0] and reused >= 3


def test_sparse_input_is_never_made_dense():
    # Dense, this would take 800 GB.
    rng = np.random.default_rng(0)
    columns = np.column_stack([rng.integers(3, size=20_000), rng.integers(3, 5_000_000, size=20_000)])
    X = sparse.csr_array((np.ones(40_000), columns.ravel(), np.arange(0, 40_001, 2)), (20_000, 5_000_000))
    model = TwoStepWeightedLasso(alpha=0.01).fit(X, 2.0 * (columns[:, 0] == 1))
    assert np.flatnonzero(model.coef_).tolist() == [1]
    assert model.coef_[1] == pytest.approx(2)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_a_column_far_from_zero_loses_no_precision(form):
    X, y = problem("linear", density=0.05)
    X[:, 0] = np.random.default_rng(1).standard_normal(len(X))
    y += X[:, 0]
    near = TwoStepWeightedLasso(alpha=0.02).fit(form(X), y).coef_
    X[:, 0] += 1.7e9
    assert TwoStepWeightedLasso(alpha=0.02).fit(form(X), y).coef_ == pytest.approx(near, abs=1e-4)


def test_it_says_when_it_did_not_converge():
    with pytest.warns(ConvergenceWarning):
        assert (
            not TwoStepWeightedLasso("logistic", 0.01, tol=1e-30).fit(*problem("logistic", d=10)).converged_
        )


@pytest.mark.parametrize(
    "options",
    [{"family": "gamma"}, {"alpha": -1}, {"a": 0}, {"tol": 0}, {"family": "logistic"}, {"family": "poisson"}],
)
def test_bad_parameters_and_responses_are_refused(options):
    with pytest.raises(ValueError, match=r"^(family|alpha|a|tol|y): "):
        TwoStepWeightedLasso(**options).fit(*problem("linear"))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(
    "kind", [TwoStepWeightedLasso, TwoStepWeightedLassoCV, TwoStepWeightedLassoClassifier]
)
def test_scikit_learn_accepts_it(kind):
    assert {result["status"] for result in check_estimator(kind())} <= {"passed", "skipped"}


@pytest.mark.parametrize("family", ["linear", "logistic", "poisson"])
@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_weights_are_repeats(family, form):
    X, y = problem(family)
    weights = np.random.default_rng(0).integers(4, size=len(y))
    weighted = TwoStepWeightedLasso(family, 0.03).fit(form(X), y, sample_weight=weights)
    repeated = TwoStepWeightedLasso(family, 0.03).fit(X.repeat(weights, 0), y.repeat(weights))
    assert np.count_nonzero(repeated.coef_)
    assert [weighted.intercept_, *weighted.coef_] == pytest.approx(
        [repeated.intercept_, *repeated.coef_], abs=1e-4
    )


def test_an_offset_is_the_log_of_the_exposure():
    rng = np.random.default_rng(0)
    X, exposure = rng.standard_normal((3_000, 20)), rng.uniform(0.1, 10, 3_000)
    exposure *= np.exp(X[:, 1])
    y = rng.poisson(exposure * np.exp(0.5 * X[:, 0] - 1))
    for model in (TwoStepWeightedLasso("poisson", 0.2), TwoStepWeightedLassoCV("poisson")):
        model.fit(X, y, offset=np.log(exposure))
        assert [model.intercept_, *model.coef_] == pytest.approx([-1, 0.5] + [0] * 19, abs=0.04)
        assert model.predict(X, offset=np.log(exposure)) == pytest.approx(model.predict(X) * exposure)


def test_frames_labels_and_pipelines():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((400, 8)) * 50, columns=list("abcdefgh"))
    y = np.where(X["c"] + rng.normal(0, 10, 400) > 0, "well", "ill")
    steps = make_pipeline(StandardScaler().set_output(transform="pandas"), TwoStepWeightedLassoClassifier())
    search = GridSearchCV(steps, {"twostepweightedlassoclassifier__alpha": [0.05, 5]}).fit(X, y)
    best = search.best_estimator_[-1]
    assert (best.alpha, list(best.classes_), list(best.feature_names_in_[best.coef_[0] > 0])) == (
        0.05,
        ["ill", "well"],
        ["c"],
    )
    assert search.score(X, y) > 0.9
