"""Reward links, and calls from other origins."""

import base64
import time

import pytest

from app.api.origins import parse_origins
from gmcp_bandit.errors import InvalidInputError
from tests.harness.commands import gmcp
from tests.harness.processes import Server
from tests.support import Experiment, refused

LINKS = {"reward_links": {"click": 1, "signup": 5}}
WINDOW = {"reward_window_seconds": 600, "default_reward": 0}


def reward_of(ads, decision):
    return ads.server.call("GET", f"/decisions/{decision['decision_id']}")["reward"]


@pytest.mark.parametrize(("aggregation", "total"), [("sum", 6), ("max", 5), ("once", 1)])
def test_each_link_records_once_with_any_body(experiment, aggregation, total):
    ads = experiment(**LINKS, **WINDOW, reward_aggregation=aggregation)
    first, second = ads.decide(slots=2, deferred=True)["slots"]
    post, foreign = ads.server.http.post, {"Origin": "https://shop.example", "Content-Type": "text/plain"}
    answers = [
        post(first["links"]["click"], content=b'{"reward": 99}', headers=foreign).json() for _ in range(2)
    ]
    assert answers == [{"status": "recorded"}, {"status": "duplicate"}]
    assert post(first["links"]["signup"]).status_code == (409 if aggregation == "once" else 200)
    assert ads.server.http.get(second["links"]["click"]).status_code == 405
    assert [reward_of(ads, first), reward_of(ads, second)] == [total, None]


def test_a_link_shows_nothing_and_can_be_neither_altered_nor_moved(experiment):
    ads = experiment(**LINKS)
    fields = {"decision_id": f"ada-lovelace-{ads.name}", "unit": "ada"}
    path = ads.decide(**fields)["links"]["click"]
    assert ads.decide(**fields)["links"]["click"] == path
    assert b"ada" not in base64.urlsafe_b64decode(path[3:] + "==") and path not in ads.server.log
    altered = [path[:k] + ("A" if path[k] != "A" else "B") + path[k + 1 :] for k in range(3, len(path), 3)]
    for wrong in (*altered, path + "A", path + "=", path[:-1], "/r/é", "/r/" + "A" * 9_000):
        refused(ads.server.http.post(wrong), 404, "unknown_link")
    ads.server.http.delete(f"/decisions/{fields['decision_id']}")
    again = ads.decide(**fields)
    refused(ads.server.http.post(path), 404, "unknown_link")
    assert reward_of(ads, again) is None
    refused(
        ads.server.http.put(ads.path, json={"arms": ["a"], "family": "logistic", **LINKS}),
        422,
        "invalid_request",
        "signup",
    )


@pytest.mark.parametrize("default", [0, None])
def test_a_link_ends_with_its_window(experiment, default):
    ads = experiment(**LINKS, reward_window_seconds=0.05, default_reward=default)
    path = ads.decide()["links"]["click"]
    time.sleep(0.1)
    refused(ads.server.http.post(path), 409, "window_closed")


def test_a_link_works_in_a_later_process_and_in_no_other_deployment(production, embedded, stack):
    ads = stack.enter_context(Experiment(production, **LINKS))
    path = ads.decide()["links"]["signup"]
    refused(embedded.http.post(path), 404, "unknown_link")
    assert stack.enter_context(Server(env=production.env)).call("POST", path) == {"status": "recorded"}


def test_origins_are_read_as_a_browser_spells_them():
    sent = {
        " HTTPS://Shop.example:443/": "https://shop.example",
        "http://shop.example:80": "http://shop.example",
        "http://shop.example:443": "http://shop.example:443",
        "https://shop.example:08443": "https://shop.example:8443",
        "https://bücher.example": "https://xn--bcher-kva.example",
        "http://[0:0:0:0:0:0:0:1]:80": "http://[::1]",
        "capacitor://localhost": "capacitor://localhost",
        "http://my_app:3000": "http://my_app:3000",
        "*": "*",
    }
    assert [parse_origins(written) for written in sent] == [{origin} for origin in sent.values()]
    for rest in ("shop.example/cart", "*.example", "shop.example:web", "shop.example:70000", ":443", "[::g]"):
        with pytest.raises(InvalidInputError, match="is no origin"):
            parse_origins(f"https://{rest}")


def test_links_that_end_while_their_decision_stands_are_warned_of(embedded):
    options = {"reward_links": {"click": 1}, "reward_window_seconds": 600, "default_reward": 0}
    with Experiment(embedded, sticky_seconds=600, **options) as page:
        links = [page.decide(unit=unit)["links"]["click"] for unit in range(10)]
        page.close_windows()

        def is_warned():
            return "links_ended" in [warning["code"] for warning in page.get("stats")["warnings"]]

        assert not is_warned()
        assert {embedded.http.post(link).status_code for link in links} == {409} and is_warned()
        page.change(sticky_seconds=300)
        assert not is_warned()


def test_listed_origins_may_call_the_serving_routes_alone(tmp_path):
    assert "is no origin" in gmcp("serve", "--cors-origins", "shop.example", "--data-dir", tmp_path).stderr
    with Server(
        "--data-dir", tmp_path, "--arms", "a,b", "--cors-origins", "https://Shop.example:443/"
    ) as server:
        listed, other = ({"Origin": f"https://{host}.example"} for host in ("shop", "other"))
        asking = {"Access-Control-Request-Method": "POST", "Access-Control-Request-Headers": "authorization"}
        shared = [
            server.http.options("/decide", headers=listed | asking),
            server.http.post("/decide", json={"covariates": {}}, headers=listed),
            server.http.post("/feedback", json={}, headers=listed),
        ]
        assert [(r.status_code, r.headers["access-control-allow-origin"]) for r in shared] == [
            (status, listed["Origin"]) for status in (200, 200, 422)
        ]
        for response in (
            server.http.options("/decide", headers=other | asking),
            server.http.post("/decide", json={"covariates": {}}, headers=other),
            server.http.get("/experiments", headers=listed),
            server.http.post("/experiments/default/refit", headers=listed),
            server.http.delete("/decisions/x/shown", headers=listed),
        ):
            assert (
                response.status_code in (400, 403) and "access-control-allow-origin" not in response.headers
            )
