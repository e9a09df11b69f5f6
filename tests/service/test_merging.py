"""Two ids become one unit."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from app.service.events.merging import MAX_IDS
from tests.harness.backends import eventually
from tests.service.tracking import DAY, ORDERS, REFUNDS, alias, earned, identify, order, refund, send, warned
from tests.support import query, stored_anywhere

HALF = ORDERS | {"holdout": {"share": 0.5, "arm": "a"}}
STICKY = HALF | {"sticky_seconds": DAY}


def decide_for(shop, units):
    return shop.batches("/decide/batch", [{"covariates": {}, "unit": unit} for unit in units])


def sides(shop, prefix, count=40):
    return [each["mode"] == "holdout" for each in decide_for(shop, [f"{prefix}{k}" for k in range(count)])]


def ids_of(shop, unit):
    return [each["decision_id"] for each in shop.get(f"units/{unit}")["decisions"]]


@pytest.mark.parametrize("merge", [identify, alias])
def test_a_visitor_who_logs_in_keeps_their_decision_and_their_rewards(experiment, merge):
    shop = experiment(**STICKY)
    decision = shop.decide(unit="secret-cookie")
    login = merge("secret-cookie", "secret-ann")
    assert send(shop, order("secret-ann", 5), login, login) == {"merged": 1, "duplicate": 1, "matched": 1}
    assert shop.decide(unit="secret-ann") == decision | {"repeat": True}
    assert (
        shop.post("/feedback", unit="secret-ann", reward=2).json()["decision_id"] == decision["decision_id"]
    )
    assert earned(shop, decision) == [7]
    assert ids_of(shop, "secret-ann") == [decision["decision_id"]]
    assert not stored_anywhere(shop.server.env, "secret-")


@pytest.mark.parametrize("decided", ["", "c", "u", "cu", "uc"])
def test_the_side_is_the_anonymous_ids_if_that_has_had_a_decision(experiment, decided):
    shop = experiment(**HALF)
    before = {prefix: sides(shop, prefix) for prefix in decided}
    send(shop, *(identify(f"c{k}", f"u{k}") for k in range(40)))
    after = sides(shop, "u")
    assert after == sides(shop, "c") == before.get("c", before.get("u", after))
    assert 0 < sum(after) < 40


@pytest.mark.parametrize("units", [("cookie", "ann"), ("ann", "cookie")])
def test_of_two_standing_decisions_the_anonymous_ids_holds(experiment, units):
    shop = experiment(**STICKY)
    made = {unit: shop.decide(unit=unit, decision_id=f"{shop.name}-{unit}") for unit in units}
    early = order("ann", 1)
    send(shop, early)
    send(shop, identify("cookie", "ann"))
    assert send(shop, early, order("ann", 5)) == {"duplicate": 1, "matched": 1}
    assert shop.decide(unit="ann") == made["cookie"] | {"repeat": True}
    assert shop.decide(unit="ann", decision_id=made["ann"]["decision_id"]) == made["ann"]
    assert earned(shop, made["cookie"], made["ann"]) == [5, 1]


def test_another_ids_decision_takes_what_the_homes_cannot(experiment):
    shop = experiment(**ORDERS)
    shown, _ = shop.decide(unit="ann"), shop.decide(unit="cookie", deferred=True)
    send(shop, identify("cookie", "ann"), order("cookie", 5))
    assert earned(shop, shown) == [5]


def test_a_fallback_is_the_persons(experiment):
    shop = experiment(**ORDERS)
    shop.decide(unit="cookie")
    send(shop, identify("cookie", "ann"))
    fallback = {"decision_id": f"{shop.name}-fallback"}
    shop.post("/feedback", **fallback, fallback={"arm": "a", "covariates": {}, "unit": "ann"})
    send(shop, order("ann", 5))
    assert earned(shop, fallback) == [5]


@pytest.mark.parametrize("merge", [identify, alias])
def test_a_shared_computer_belongs_to_its_first_user_and_erasure_stops_there(experiment, merge):
    shop = experiment(**STICKY)
    made = {unit: shop.decide(unit=unit)["decision_id"] for unit in ("kiosk", "ann", "bob", "phone")}
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda id: send(shop, merge(id, "ann")), ["kiosk", "phone"] * 2))
    assert send(shop, merge("kiosk", "bob"), identify("ann", "bob")) == {"not_merged": 2}
    assert shop.get("stats")["events"].items() >= {"merged": 2, "not_merged": 2}.items()
    assert shop.server.http.delete(f"{shop.path}/units/ann").status_code == 204
    assert {unit: ids_of(shop, unit) for unit in made} == {
        unit: [id] * (unit == "bob") for unit, id in made.items()
    }
    assert query(shop.server.env, "SELECT * FROM aliases") == []


def test_neither_a_shared_account_nor_a_chain_of_renamings_grows_without_end(experiment):
    shop = experiment(**ORDERS)
    outcomes = send(shop, *(identify(f"c{k}", "demo") for k in range(99)))
    assert outcomes == {"merged": MAX_IDS - 1, "not_merged": 100 - MAX_IDS}
    decision = shop.decide(unit="u0")
    send(shop, *(alias(f"u{k}", f"u{k + 1}") for k in range(20)))
    assert [k for k in range(21) if ids_of(shop, f"u{k}") == [decision["decision_id"]]] == [0, 1, 2, 3]
    assert send(shop, identify("c200", "null"), identify(None, "ann")) == {"ignored": 2}


def test_retention_takes_merges_keys_and_waiting_events(experiment):
    shop = experiment(**ORDERS, metrics={"refund": REFUNDS})
    shop.decide(unit="cookie")
    send(shop, identify("cookie", "ann"), identify("other", "bob"), order("ann", 3, 1), refund("ann", 3, 2))
    kept = " UNION ALL ".join(f"SELECT 1 FROM {table}" for table in ("aliases", "event_keys", "early_events"))
    assert len(query(shop.server.env, kept)) == 6
    shop.change(retention_days=1e-6)
    eventually(lambda: not query(shop.server.env, kept))


def test_a_merge_lasts_as_long_as_the_persons_decisions(experiment):
    shop = experiment(**ORDERS)
    send(shop, identify("cookie", "ann"), identify("other", "bob"))
    decision = shop.decide(unit="ann")
    query(shop.server.env, "UPDATE aliases SET active_at = 0 RETURNING unit")
    shop.change(retention_days=1)
    eventually(lambda: len(query(shop.server.env, "SELECT * FROM aliases")) == 2)
    assert ids_of(shop, "cookie") == [decision["decision_id"]]


def log_in_on_one_side(shop, history, seed=0, people=800):
    """Big spenders log in, on the bandit's side only. What a visit earns depends on the person alone.

    Returns what the holdout's visits would have earned had nobody logged in, and closes the windows.
    """
    rng, earnings = random.Random(seed), []
    spends, units = [rng.choice([1, 10]) for _ in range(people)], [f"c{k}" for k in range(people)]

    def visit(units):
        return [each["mode"] == "holdout" for each in decide_for(shop, units)]

    def buy(units, held):
        send(shop, *map(order, units, spends))
        earnings.extend(spend for spend, is_held in zip(spends, held, strict=True) if is_held)

    if history == "known":
        buy(users := [f"u{k}" for k in range(people)], visit(users))
    held = visit(units)
    chosen = [k for k in range(people) if not held[k] and spends[k] > 1]
    if history == "login lags":
        earnings += [0] * sum(visit([f"u{k}" for k in chosen]))
    send(shop, *(identify(f"c{k}", f"u{k}") for k in chosen))
    for k in chosen:
        units[k] = f"u{k}"
    buy(units, held)
    visit(units)
    buy(units, held)
    shop.close_windows()
    return earnings


@pytest.mark.parametrize("server", ["embedded"], indirect=True)
@pytest.mark.parametrize("history", ["new", "known", "login lags"])
def test_the_lift_finds_nothing_where_the_arm_only_makes_people_log_in(experiment, history):
    shop = experiment(**HALF)
    earnings, lift = log_in_on_one_side(shop, history), shop.get("lift")
    assert lift["baseline_decisions"] == len(earnings)
    assert lift["baseline_counted"] == pytest.approx(sum(earnings) / len(earnings))
    # Five standard errors, since no seed fixes the sides.
    assert abs(lift["difference"]) < 1.6
    assert ("uneven_merges" in warned(shop)) == (history != "new")
