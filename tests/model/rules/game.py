"""What all steps share: the two players, their clock, and the form of an answer.

No strategy looks at the state. A step draws a number and takes the decision so many places back, so
that a run can be repeated and shrunk whichever arms the product draws.
"""

import itertools
from unittest.mock import patch

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine

from tests.model.deployment import TICK
from tests.model.reference import Reference

ARMS = [{"name": "a"}, {"name": "b", "value": 2}, {"name": "c"}]
LINKS = {"click": 1, "signup": 5}
STATUSES = {
    "unknown_decision": 404,
    "unknown_link": 404,
    "decision_conflict": 409,
    "reward_conflict": 409,
    "arm_conflict": 409,
    "window_closed": 409,
    "invalid_request": 422,
    "no_eligible_arm": 422,
    "too_many_rewards": 422,
}


def among(*values):
    """A value that is listed twice is twice as likely."""
    return st.sampled_from(values)


backs = among(0, 0, 0, 0, 1, 1, 2, 3, 5)
arms = among("a", "b", "c")
units = among("ann", "ann", "ann", "bob", "cy")
values = among(0, 1, 10, 10, 40, -3)
seldom = among(False, False, False, True)


def code_of(status, body):
    """The code of a refusal, which must come with the manual's status; or None."""
    if "error" not in body:
        assert status in (200, 201, 204), (status, body)
        return None
    assert STATUSES.get(body["error"]["code"]) == status, (status, body)
    return body["error"]["code"]


def present(**fields):
    return {name: value for name, value in fields.items() if value is not None and value is not False}


class Game(RuleBasedStateMachine):
    name, path = "game", "/experiments/game"

    def __init__(self, stores):
        super().__init__()
        self.real, self.spare = stores
        self._serials = itertools.count()
        self.model = None
        self.requests, self.bodies, self.links, self.digests = [], [], {}, {}
        self.swept_at = 0.0

    def begin(self, seed=0, **options):
        for store in (self.real, self.spare):
            store.rng.seed(seed)
            store.forget_erased_slots()
        options = {"arms": ARMS, "reward_links": LINKS, "min_exploration": 0.2, **options}
        self.model = Reference(options)
        # The key of the units' digests decides who is held out.
        with patch("secrets.token_hex", lambda size: self.real.rng.randbytes(size).hex()):
            assert self.send("PUT", self.path, options)[0] == 201

    def fresh(self, kind):
        """A text that is part of no other, so that the tables can be searched for it."""
        return f"{kind}_{self.name}_{next(self._serials)}_"

    def pick(self, back):
        log = self.model.log
        return log[-1 - back % len(log)] if log else None

    def pass_time(self, seconds):
        self.real.clock.now += seconds
        self.model.now = self.real.clock.now

    def send(self, method, path, body=None):
        self.pass_time(TICK)
        return self.real.call(method, path, body)

    def post_all(self, path, bodies):
        """The status and the answer for each. Several go as a batch."""
        if len(bodies) == 1:
            return [self.send("POST", path, bodies[0])]
        status, answer = self.send("POST", f"{path}/batch", {"requests": bodies})
        assert status == 200, answer
        return [(item["status"] if "error" in item else 200, item) for item in answer["results"]]

    def close_windows(self):
        """Do a worker's round if a window is due. It would otherwise hide what a read fails to settle."""
        now = self.model.now
        if any(d.is_closed(now) and not d.is_closed(self.swept_at) for d in self.model.kept):
            self.real.close_windows(self.name)
        self.swept_at = now
