"""One set of dated events has one outcome, in whatever order they come and whenever the windows close."""

from hypothesis import given
from hypothesis import strategies as st

from tests.model.conftest import budget
from tests.model.deployment import TICK
from tests.model.openings import DEFAULT, HOLDOUT
from tests.model.rules import ServiceMachine
from tests.model.rules.game import among, values

CLOSING = "closing"
# Two decisions of one unit, this far apart. Each reward may have one correction.
GAP = 30
rewards = st.tuples(among(0, 1), among(0, 5, 5, 20), values, st.none() | values)


@st.composite
def orders(draw):
    events = [CLOSING]
    for k, (decision, wait, value, corrected) in enumerate(draw(st.lists(rewards, min_size=3, max_size=5))):
        events.append((decision, {"reward_id": f"r{k}", "reward": value}, wait))
        if corrected is not None:
            events.append((decision, {"reward_id": f"r{k}", "reward": corrected, "correct": True}, None))
    shuffled = draw(st.permutations(events))
    return [*events[1:], CLOSING], shuffled, shuffled[::-1]


def outcome(stores, aggregation, events):
    game = ServiceMachine(stores)
    try:
        game.begin(**DEFAULT, **HOLDOUT, reward_aggregation=aggregation)
        for _ in range(2):
            game.visit("ann")
            game.wait(GAP)
        for event in events:
            if event == CLOSING:
                game.wait(100)
                continue
            place, body, wait = event
            decision = game.model.log[place]
            if wait is None:
                game.post([body | {"decision_id": decision.id}])
            else:
                game.post([body | {"unit": "ann", "time": decision.shown_at + wait + TICK}])
        logged = [game.real.get(f"/decisions/{decision.id}")["reward"] for decision in game.model.log]
        arms = game.real.get(f"{game.path}/arms")["arms"]
        lift = game.real.get(f"{game.path}/lift")
        return logged, arms, lift | {"rule_changed": None}
    finally:
        game.teardown()


@budget(games=2)
@given(aggregation=among("sum", "max", "last"), orders=orders())
def test_the_order_of_arrival_changes_nothing(stores, aggregation, orders):
    first, *others = (outcome(stores, aggregation, events) for events in orders)
    assert others == [first] * len(others)
