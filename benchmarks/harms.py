"""Simulated tasks in which the arm that earns most also harms or costs, with every mean known."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit, logit

from app.lab.simulation.live import Users
from app.lab.simulation.players import Rng
from gmcp_bandit import Bandit
from gmcp_bandit.glm.families import FamilyName
from gmcp_bandit.kernel import Floats, Ints


@dataclass(frozen=True)
class Outcome:
    family: FamilyName
    # By user and arm.
    means: Floats
    values: Floats
    limit: float = np.inf
    # It is heard so many decisions later, and only for the decisions before `silent_from`.
    lag: int = 0
    silent_from: float = np.inf


@dataclass(frozen=True)
class Task:
    covariates: Sequence[Any]
    reward: Outcome
    harms: dict[str, Outcome]

    def used(self, arms: Ints, start: int = 0) -> float:
        """The greatest of the harms' true means over their limits, from the decision `start` on."""
        return max(float(earned(h.means, arms)[start:].mean()) / h.limit for h in self.harms.values())

    def gain(self, arms: Ints) -> float:
        """0 for the best split that treats all users alike, and 1 for the best choice for each user.

        Where the two are the same, 0 is an even split.
        """
        means = [self.reward.means, *(harm.means / harm.limit - 1 for harm in self.harms.values())]
        blind, best = _optimum(*(each.mean(0, keepdims=True) for each in means)), _optimum(*means)
        blind = float(self.reward.means.mean()) if best - blind < 1e-4 else blind
        return float(earned(self.reward.means, arms).mean() - blind) / (best - blind)

    def bandit(self, seed: int, kind: type[Bandit] = Bandit, **options: Any) -> Bandit:
        metrics = {
            name: {"family": harm.family, "lower_is_better": True} for name, harm in self.harms.items()
        }
        guardrails = [{"metric": name, "at_most": harm.limit} for name, harm in self.harms.items()]
        arms = list(map(str, range(self.reward.means.shape[1])))
        options = {"metrics": metrics, "guardrails": guardrails} | options
        return kind(arms, self.reward.family, seed=seed, **options)

    def steps(self, bandit: Bandit) -> Iterator[int]:
        """The arm of each decision, once all that is due has been heard."""
        made = []
        for t, user in enumerate(self.covariates):
            made.append(bandit.decide(user))
            bandit.feedback(made[t], self.reward.values.item(t, int(made[t].arm)))
            for name, harm in self.harms.items():
                if 0 <= (then := t - harm.lag) < harm.silent_from:
                    bandit.feedback(made[then], metrics={name: harm.values.item(then, int(made[then].arm))})
            yield int(made[t].arm)

    def play(self, bandit: Bandit) -> Ints:
        return np.fromiter(self.steps(bandit), np.int64)

    def with_harm(self, name: str, **changes: Any) -> "Task":
        return replace(self, harms=self.harms | {name: replace(self.harms[name], **changes)})


def earned(table: Floats, arms: Ints) -> Floats:
    return table[np.arange(len(arms)), arms]


def _optimum(worth: Floats, *excesses: Floats) -> float:
    """Of the linear programme, by its dual."""
    if not excesses:
        return float(worth.max(1).mean())
    first, *rest = excesses
    found = minimize_scalar(
        lambda price: _optimum(worth - price * first, *rest), bounds=(0, 5), options={"xatol": 1e-6}
    )
    return float(found.fun)


def binary(rng: Rng, means: Floats, limit: float = np.inf, lag: int = 0) -> Outcome:
    """One draw for each user, whatever the arm."""
    return Outcome("logistic", means, (rng.random((len(means), 1)) < means).astype(float), limit, lag)


def _users(rng: Rng, idle_columns: int, **columns: Any) -> list[dict[str, Any]]:
    size = len(next(iter(columns.values())))
    columns |= {f"x{j}": rng.standard_normal(size).round(2) for j in range(idle_columns)}
    return [
        dict(zip(columns, row, strict=True))
        for row in zip(*(c.tolist() for c in columns.values()), strict=True)
    ]


def coupons(rng: Rng, size: int = 20_000) -> Task:
    """A coupon costs only when it is used, and sways only those who have lapsed or are new on a phone."""
    days_idle, visits, on_phone = rng.geometric(1 / 50, size), rng.poisson(4, size), rng.random(size) < 0.6
    amounts, has_lapsed = np.array([0, 5, 10, 20]), days_idle > 60
    pull = np.outer(0.05 + 1.8 * has_lapsed + 0.9 * (on_phone & (visits < 3)), np.sqrt(amounts / 10))
    purchase = binary(rng, expit(pull + (logit(0.2) + (visits - 4) / 5 - 1.2 * has_lapsed)[:, None]))
    users = _users(rng, 10, days_idle=days_idle, visits=visits, device=np.where(on_phone, "phone", "desktop"))
    return Task(
        users,
        purchase,
        {"discount": Outcome("linear", purchase.means * amounts, purchase.values * amounts, 1.0)},
    )


def two_limits(rng: Rng) -> Task:
    """On phones, the two largest coupons also bring purchases that are sent back."""
    task = coupons(rng)
    returned = 0.05 + np.outer([user["device"] == "phone" for user in task.covariates], [0, 0, 0.225, 0.45])
    values = task.reward.values * binary(rng, returned).values
    refunded = Outcome("logistic", task.reward.means * returned, values, 0.02, 500)
    return replace(task, harms=task.harms | {"refunded": refunded})


def clickbait(rng: Rng, size: int = 20_000, limit: float = 0.03, lag: int = 0, strength: Any = 1.0) -> Task:
    """Louder headlines get more clicks, and a third of the readers unsubscribe over them."""
    users, loudness = Users.drawn(rng, size), np.array([0, 0.3, 0.7, 1])
    click = binary(rng, expit(logit(0.1) + users.effects(rng, 1, 6, 0.5) + 0.9 * loudness))
    annoyance = np.outer(0.2 + 2 * strength * (users.codes["segment"] < 2), loudness)
    return Task(
        users.covariates, click, {"unsubscribed": binary(rng, expit(logit(0.02) + annoyance), limit, lag)}
    )


def bleeding(rng: Rng, size: int = 4_000) -> Task:
    """The stronger the regimen, the better it works, and the more the frail bleed."""
    age, kidney, dose = rng.integers(40, 92, size), rng.normal(75, 20, size).round(), np.array([0, 0.5, 1])
    recovery = binary(rng, expit(logit(0.55) + 1.1 * dose + (65 - age[:, None]) / 100))
    risk = np.outer(0.2 + 2.3 * ((age > 75) | (kidney < 45)), dose)
    bled = binary(rng, expit(logit(0.03) + risk), 0.05, 100)
    return Task(_users(rng, 20, age=age, kidney=kidney), recovery, {"bled": bled})


def claims(rng: Rng, size: int = 12_000) -> Task:
    """A rare claim of any size, which has nothing to do with the reward, and grows with the credit given."""
    score, credit = rng.standard_normal(size).round(2), np.array([0, 0.5, 1])
    accepted = binary(rng, expit(logit(0.3) + credit + 0.2 * score[:, None]))
    claim = binary(rng, expit(logit(0.02) + np.outer(0.3 + 1.8 * (score < -0.5), credit)))
    sizes = rng.lognormal(np.log(100) - 0.32, 0.8, (size, 1))
    return Task(
        _users(rng, 8, score=score),
        accepted,
        {"claim": Outcome("linear", 100 * claim.means, sizes * claim.values, 3.5, 200)},
    )


def unseen(rng: Rng) -> Task:
    """No model can be right: who is annoyed is not among the covariates."""
    task = clickbait(rng, 12_000)
    return replace(task, covariates=[user | {"segment": "v0"} for user in task.covariates])


TASKS: dict[str, Callable[[Rng], Task]] = {
    "coupons": coupons,
    "clickbait": clickbait,
    "late": lambda rng: clickbait(rng, 30_000, lag=2_000),
    "slack": lambda rng: clickbait(rng, limit=0.2),
    "bleeding": bleeding,
    "two_limits": two_limits,
}
# Each breaks something that the models assume.
TRIALS: dict[str, Callable[[Rng], Task]] = {
    "rare, large claims": claims,
    "the cause is no covariate": unseen,
    "the harm grows steadily": lambda rng: clickbait(rng, 12_000, strength=np.linspace(0.5, 1.4, 12_000)),
    "the harm sets in halfway": lambda rng: clickbait(rng, 12_000, strength=np.arange(12_000) >= 6_000),
    "its feedback stops halfway": lambda rng: clickbait(rng, 12_000).with_harm(
        "unsubscribed", silent_from=6_000
    ),
}
