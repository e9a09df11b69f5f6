"""Logins, orders and refunds in any order, beside a plain reading of docs/events.md."""

import random
from dataclasses import dataclass
from unittest.mock import patch

import pytest

from tests.model.deployment import TICK
from tests.service.tracking import ORDERS, REFUNDS, alias, identify, order, refund

WINDOW, PATH = 100, "/experiments/shop"
OPTIONS = ORDERS | {
    "arms": ["a", "b"],
    "holdout": {"share": 0.5, "arm": "a"},
    "reward_window_seconds": WINDOW,
    "sticky_seconds": WINDOW,
    "metrics": {"refund": REFUNDS},
}
COOKIES, USERS = ["c1", "c2", "c3", "c4"], ["ann", "bob", "cy", "di", "ed"]


@dataclass
class Made:
    id: str
    unit: str
    time: float
    reward: float = 0
    refund: float = 0


@dataclass
class Person:
    home: str
    ids: set
    users: set


class Shop:
    def __init__(self, stores, seed):
        (self.real, self.spare), self.rng = stores, random.Random(seed)
        self.log, self.people, self.sides, self.keys = [], {}, {}, {}
        self.waiting, self.sent, self.met = [], [], set()
        with patch("secrets.token_hex", lambda size: self.rng.randbytes(size).hex()):
            self.call("PUT", PATH, OPTIONS)

    def call(self, method, path, body=None):
        self.real.clock.now += TICK
        status, answer = self.real.call(method, path, body)
        assert status < 300, answer
        return answer

    def send(self, message, outcome):
        assert self.call("POST", "/v1/batch", {"batch": [message]})["outcomes"] == {outcome: 1}, message
        self.met.add(outcome)

    def anyone(self):
        return self.rng.choice(COOKIES + USERS)

    def person(self, id):
        return self.people.get(id) or Person(id, {id}, set())

    def of(self, ids):
        return [made for made in self.log if made.unit in ids]

    def open(self, ids):
        """The latest decision of these, if it will be open for the next call."""
        return next((m for m in self.of(ids)[-1:] if self.real.clock.now + TICK < m.time + WINDOW), None)

    def decide(self):
        home = self.person(unit := self.anyone()).home
        standing = self.open({home})
        answer = self.call("POST", "/decide", {"experiment": "shop", "unit": unit, "covariates": {}})
        assert (answer["decision_id"] if answer.get("repeat") else None) == (standing and standing.id)
        assert self.sides.setdefault(home, answer["mode"] == "holdout") == (answer["mode"] == "holdout")
        self.log += [] if standing else [Made(answer["decision_id"], home, self.real.clock.now)]

    def merge(self):
        kind, user = self.rng.choice([identify, identify, alias]), self.rng.choice(USERS)
        id = self.rng.choice(COOKIES) if kind is identify else self.anyone()
        here, there = self.person(id), self.person(user)
        users = here.users | there.users | {user}
        if user in here.ids:
            return self.send(kind(id, user), "ignored" if id == user else "duplicate")
        if len(users) > 3 or (id in self.people and not (kind is alias and id in here.users)):
            return self.send(kind(id, user), "not_merged")
        home = there.home if self.of({there.home}) and not self.of({here.home}) else here.home
        self.people |= dict.fromkeys(here.ids | there.ids, Person(home, here.ids | there.ids, users))
        return self.send(kind(id, user), "merged")

    def order(self):
        person, key = self.person(unit := self.anyone()), self.rng.randrange(12)
        made = self.open({person.home}) or self.open(person.ids)
        self.sent.append(message := order(unit, 3, key))
        self.send(message, "matched" if made else "no_decision")
        if made:
            made.reward += 3
            self.keys.setdefault(key, made).refund += sum(own == key for own, _ in self.waiting)
            self.waiting = [each for each in self.waiting if each[0] != key]

    def refund(self):
        unit, key = self.anyone(), self.rng.randrange(12)
        self.sent.append(message := refund(unit, 1, key))
        self.send(message, "matched" if key in self.keys else "waiting")
        if key in self.keys:
            self.keys[key].refund += 1
        else:
            self.waiting.append((key, unit))

    def retry(self):
        if self.sent:
            self.send(self.rng.choice(self.sent), "duplicate")

    def wait(self):
        self.real.clock.now += self.rng.choice([10, 60])
        self.real.close_windows("shop")

    def erase(self):
        ids = self.person(unit := self.anyone()).ids
        self.call("DELETE", f"{PATH}/units/{unit}")
        self.log = [made for made in self.log if made.unit not in ids]
        self.people = {id: person for id, person in self.people.items() if id not in ids}
        self.keys = {key: made for key, made in self.keys.items() if made in self.log}
        self.waiting, self.sent = [each for each in self.waiting if each[1] not in ids], []

    def move(self):
        """To an empty store, by an export."""
        if self.log:
            records = self.real.export("shop")
            self.call("DELETE", PATH)
            self.real, self.spare = self.spare, self.real
            self.real.load("shop", records)
            self.people = {id: person for id, person in self.people.items() if self.of(person.ids)}
            self.waiting, self.sent = [], []
            self.met.add("moved")

    def look(self):
        self.real.export_changes("shop")
        for unit in COOKIES + USERS:
            found = self.real.get(f"{PATH}/units/{unit}")["decisions"]
            real = [(d["decision_id"], d["reward"] or 0, d["metrics"]["refund"] or 0) for d in found]
            assert real == [(m.id, m.reward, m.refund) for m in self.of(self.person(unit).ids)], unit


@pytest.mark.parametrize("seed", range(2))
def test_it_agrees_with_the_manual(stores, seed):
    shop = Shop(stores, seed)
    weights = {
        "decide": 9,
        "order": 7,
        "merge": 5,
        "refund": 3,
        "retry": 3,
        "wait": 2,
        "erase": 1,
        "move": 0.5,
    }
    try:
        for count, step in enumerate(shop.rng.choices(list(weights), list(weights.values()), k=200), 1):
            getattr(shop, step)()
            if count % 25 == 0:
                shop.look()
    finally:
        shop.real.call("DELETE", PATH)
    assert shop.met >= {"matched", "no_decision", "waiting", "duplicate", "merged", "not_merged", "moved"}
