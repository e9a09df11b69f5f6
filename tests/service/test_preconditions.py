"""`If-Match` keeps a change from undoing one that its author has not seen."""

from tests.support import refused


def test_every_change_is_refused_once_the_options_or_the_pin_have_changed(server, experiment):
    shop, http = experiment(holdout={"share": 0.1, "arm": "a"}), server.http
    seen = http.get(shop.path).headers["ETag"]
    shop.reward(shop.decide(), 1)
    version = shop.refit()["version"]
    stop = http.patch(shop.path, json={"holdout": {"share": 1}}, headers={"If-Match": f'"other", W/{seen}'})
    assert stop.is_success and seen != stop.headers["ETag"] == http.get(shop.path).headers["ETag"]
    changes = [
        ("PUT", "/arms/c", {}),
        ("PATCH", "/arms/c", {"value": 2}),
        ("DELETE", "/arms/c", None),
        ("PUT", "/pin", {"version": version}),
        ("DELETE", "/pin", None),
        ("PATCH", "", {"holdout": {"share": 0.2}}),
        ("PUT", "", {"arms": ["a"]}),
        ("DELETE", "", None),
    ]
    for method, part, body in changes:
        answer = http.request(method, shop.path + part, json=body, headers={"If-Match": seen})
        refused(answer, 412, "experiment_changed")
    assert http.get(shop.path).json() == stop.json()

    tag = stop.headers["ETag"]
    for method, part, body in changes:
        answer = http.request(method, shop.path + part, json=body, headers={"If-Match": tag})
        assert answer.is_success and answer.headers.get("ETag") != tag
        tag = answer.headers.get("ETag")
    refused(http.put(shop.path, json={"arms": ["a"]}, headers={"If-Match": "*"}), 412, "experiment_changed")
