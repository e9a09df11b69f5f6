"""Models and choices in the form in which people read them."""

from typing import Any

from app.bandit.features import Features
from app.bandit.kernel import Ints
from app.bandit.model import ArmModel, Fit
from app.bandit.policy import Policy
from app.bandit.samples import position_names
from app.bandit.spec import Constants

_EXPLAINED_FEATURES = 10


def describe(policy: Policy) -> dict[str, Any]:
    tuning = "constants" if isinstance(policy.spec.tuning, Constants) else "auto"
    return {
        "family": policy.spec.family,
        "tuning": {"mode": tuning, "t0": policy.t0, "h": policy.h},
        "arms": {name: _arm(model) for name, model in zip(policy.names, policy.models, strict=True)},
    }


def explain(policy: Policy, features: Features, eligible: Ints) -> dict[str, Any]:
    """Per eligible arm: its chance, its expected rewards, and the largest terms of β-whole."""
    rewards = policy.expected_rewards(features).T.tolist()
    chances = policy.probabilities(features, eligible)
    if not isinstance(features, dict):
        features = dict(zip(position_names(len(features)), features.tolist(), strict=True))
    arms = {}
    for k in eligible.tolist():
        name, fit = policy.names[k], policy.models[k].whole
        random, whole, optimistic = rewards[k]
        shared = sorted(fit.coefficients.keys() & features.keys())
        terms = {
            feature: fit.coefficients[feature] * features[feature] for feature in shared if features[feature]
        }
        arms[name] = {
            "probability": chances[name],
            "random": random,
            "whole": whole,
            "optimism": optimistic - whole if optimistic > whole else 0.0,
            "intercept": fit.intercept,
            "features": dict(sorted(terms.items(), key=lambda term: -abs(term[1]))[:_EXPLAINED_FEATURES]),
        }
    return {"arms": arms}


def _arm(model: ArmModel) -> dict[str, Any]:
    chosen = model.chosen
    tuning = chosen and {
        "c": chosen.c,
        "ridge": chosen.ridge,
        "a": chosen.a,
        "sigma": chosen.noise,
        "random_error": chosen.random_error,
    }
    return {"random": _fit(model.random), "whole": _fit(model.whole), "tuning": tuning}


def _fit(fit: Fit) -> dict[str, Any]:
    return {
        "samples": fit.samples,
        "intercept": fit.intercept,
        "coefficients": dict(fit.coefficients),
        "lambda": fit.lambda_,
        "converged": fit.converged,
    }
