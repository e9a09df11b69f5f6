import json
import re
from contextlib import nullcontext

import pytest

from app.api.access import Access
from app.service.access.callers import Allowance, RateError
from app.service.access.keys import Keyring
from gmcp_bandit.errors import GmcpError
from tests.harness.backends import eventually
from tests.harness.commands import gmcp
from tests.harness.processes import Server
from tests.support import Experiment, refused, stored_anywhere

KEYS = {"serve": "s3rve-secret", "read": "r3ad-secret", "admin": "adm1n-secret"}
OPEN = ["GET /healthz", "GET /readyz", "POST /r/{token}"]
DECIDE = [
    "POST /decide",
    "POST /decide/batch",
    "POST /ofrep/v1/evaluate/flags",
    "POST /ofrep/v1/evaluate/flags/{experiment}",
]
SERVE = [*DECIDE, "POST /decisions/{id}/shown", "POST /feedback", "POST /feedback/batch"]
SERVE += [f"POST /v1/{kind}" for kind in ("batch", "track", "identify", "alias", "page", "screen", "group")]
SERVE += ["GET /experiments/{name}/snapshot", "POST /experiments/{name}/decisions"]
READ = [
    *(
        f"GET /experiments/{{name}}{part}"
        for part in (
            "",
            "/model",
            "/versions",
            "/stats",
            "/history",
            "/evaluation",
            "/findings",
            "/analysis",
            "/curves",
            "/lift",
            "/scorecard",
            "/guardrails",
            "/tradeoff",
            "/changes",
            "/results",
            "/report",
            "/arms",
        )
    ),
    *(
        "GET /experiments",
        "GET /decisions/{id}",
        "GET /status",
        "GET /metrics",
        "POST /experiments/{name}/preview",
    ),
]


def bearer(role):
    return {"Authorization": f"Bearer {KEYS[role]}"}


@pytest.fixture(scope="module")
def keyed(tmp_path_factory):
    env = {"GMCP_API_KEYS": ", ".join(f"{role}:{key}" for role, key in KEYS.items())}
    with Server(
        "--data-dir", tmp_path_factory.mktemp("keyed"), "--arms", "a,b", "--log-level", "debug", env=env
    ) as server:
        yield server


def routes_of(server):
    paths = server.call("GET", "/openapi.json")["paths"]
    return [f"{method.upper()} {path}" for path, methods in paths.items() for method in methods]


def make_key(server, name, role, maker=None, **fields):
    """The headers that carry it."""
    made = server.http.post(
        "/keys", json={"name": name, "role": role, **fields}, headers=maker or bearer("admin")
    )
    assert made.status_code == 201, made.text
    return {"Authorization": f"Bearer {made.json()['key']}"}


def test_every_route_against_every_role(keyed):
    routes, may = routes_of(keyed), {"decide": DECIDE, "serve": SERVE, "read": READ}
    assert set(OPEN + SERVE + READ) < set(routes)
    callers = [(role, bearer(role)) for role in KEYS]
    callers += [(role, make_key(keyed, f"any-{role}", role)) for role in (*may, "admin")]
    wrong = [{}, {"Authorization": f"Basic {KEYS['admin']}"}, {"X-API-Key": "wrong"}]
    for route in routes:
        method, path = re.sub(r"{\w+}", "none", route).split()
        statuses = {keyed.http.request(method, path, headers=h).status_code for h in wrong}
        assert 401 not in statuses if route in OPEN else statuses == {401}, route
        for role, headers in callers:
            allowed = role == "admin" or route in OPEN + may[role]
            status = keyed.http.request(method, path, headers=headers).status_code
            assert status not in (401, 403, 500) if allowed else status == 403, (route, role)


def test_a_limited_key_learns_nothing_of_other_experiments_by_any_route(keyed):
    admin, limited = bearer("admin"), make_key(keyed, "shop-team", "admin", experiments=["shop-*", "a?c"])
    for name in ("shop-a", "hidden", "abc"):
        keyed.http.put(
            f"/experiments/{name}", json={"arms": [f"arm-of-{name}"], "sticky_seconds": 60}, headers=admin
        )
    keyed.http.post(
        "/decide",
        json={"experiment": "hidden", "covariates": {}, "unit": 1, "decision_id": "hidden"},
        headers=admin,
    )
    make_key(keyed, "hidden", "read", experiments=["hidden"])

    def answers(name):
        """Each route, with everything in it named so."""
        asked, by_id = {"experiment": name, "covariates": {}, "unit": 1}, {"decision_id": name, "reward": 1}
        rewards = [by_id, by_id | {"experiment": "shop-a"}, {"experiment": name, "unit": 1, "reward": 1}]
        bodies = {
            "POST /decide": [asked],
            "POST /decide/batch": [{"requests": [asked]}],
            "POST /feedback": [*rewards, asked | {"arm": "a", "reward": 1}],
            "POST /feedback/batch": [{"requests": rewards}],
        }
        for route in routes_of(keyed):
            method, path = re.sub(r"{\w+}", name, route).split()
            for body in bodies.get(route, [{"context": {"targetingKey": "1"}}]):
                response = keyed.http.request(method, path, json=body, headers=limited)
                assert "arm-of-hidden" not in response.text and "abc" not in re.findall(
                    r"\w+", response.text
                ), route
                is_about_one = "{" in route or route in bodies
                assert is_about_one or "hidden" not in response.text, route
                yield route, response.status_code, response.text.replace(name, "NAME") * is_about_one

    assert list(answers("hidden")) == list(answers("absent"))
    stats = keyed.http.get("/experiments/hidden/stats", headers=admin).json()
    assert (stats["decisions"], sum(stats["feedback"].values())) == (1, 0)
    metrics = keyed.http.get("/metrics", headers=limited).text
    assert "arm-of-shop-a" in metrics and "http_requests" not in metrics
    assert keyed.http.get("/status", headers=limited).json()["routes"] == {}

    for wider in (None, ["*"], ["shop*"], ["shop-a", "hidden"]):
        body = {"name": "wider", "role": "read", "experiments": wider}
        refused(keyed.http.post("/keys", json=body, headers=limited), 403, "forbidden", "experiments")
    make_key(keyed, "narrower", "read", limited, experiments=["shop-eu-*"])
    assert [key["name"] for key in keyed.http.get("/keys", headers=limited).json()["keys"]] == [
        "shop-team",
        "narrower",
    ]


def test_a_public_key_gets_no_explanation(keyed):
    public, body = make_key(keyed, "page", "decide", rate=5), {"covariates": {"age": "61"}}
    refused(
        keyed.http.post("/decide", json=body | {"explain": True}, headers=public), 403, "forbidden", "explain"
    )
    keyed.http.post("/decide", json={"covariates": {"age": 61}}, headers=bearer("serve"))
    assert "warnings" in keyed.http.post("/decide", json=body, headers=bearer("serve")).json()
    assert "warnings" not in keyed.http.post("/decide", json=body, headers=public).json()


def test_a_public_key_learns_nothing_of_limits(keyed):
    public, admin, path = make_key(keyed, "ward", "decide"), bearer("admin"), "/experiments/ward"
    limit = {"metrics": {"bled": {}}, "guardrails": [{"metric": "bled", "at_most": 0.1}]}
    keyed.http.put(path, json={"arms": ["a"], **limit}, headers=admin)
    decision = keyed.http.post(
        "/decide", json={"experiment": "ward", "covariates": {}}, headers=public
    ).json()
    assert decision.keys() == {"decision_id", "experiment", "arm", "probability", "mode", "model_version"}
    flag = keyed.http.post(
        "/ofrep/v1/evaluate/flags/ward", json={"context": {"targetingKey": "1"}}, headers=public
    )
    assert flag.json()["value"] == "a" and "bled" not in flag.text
    for part in ("guardrails", "tradeoff?metric=bled"):
        refused(keyed.http.get(f"{path}/{part}", headers=public), 403, "forbidden")
    keyed.http.delete(path, headers=admin)


def test_a_public_key_changes_nothing_for_other_visitors(keyed):
    public, admin, path = make_key(keyed, "window", "decide"), bearer("admin"), "/experiments/window"
    keyed.http.put(path, json={"arms": ["a", "gone"], "open_arms": True}, headers=admin)
    keyed.http.delete(f"{path}/arms/gone", headers=admin)

    def ask(headers, **fields):
        body = {"experiment": "window", "covariates": {}, **fields}
        return keyed.http.post("/decide", json=body, headers=headers)

    for fields, field in (
        ({"arms": ["b", {"name": "a", "value": 1e15}]}, "arms.1.value"),
        ({"arms": [{"name": "story", "value": 0}]}, "arms.0.value"),
        ({"arms": [{"name": "a", "features": {}}]}, "arms.0.features"),
        ({"arms": [{"name": "gone", "features": {"x": 1}}]}, "arms.0.features"),
        ({"covariates": [1, 2, 3]}, "serve key"),
    ):
        refused(ask(public, **fields), 403, "forbidden", field)
        batch = {"requests": [{"experiment": "window", "covariates": {}, **fields}]}
        assert (
            keyed.http.post("/decide/batch", json=batch, headers=public).json()["results"][0]["status"] == 403
        )
    assert keyed.http.get(f"{path}/stats", headers=admin).json()["decisions"] == 0
    assert ask(public, arms=[{"name": "a"}, {"name": "story", "features": {"x": 1}}]).is_success
    assert ask(bearer("serve"), covariates=[1, 2], arms=[{"name": "a", "value": 2}]).is_success
    assert ask(public, covariates=[3, 4]).is_success


def test_a_request_beyond_a_keys_rate_is_refused_whole_and_leaves_no_debt(keyed):
    admin, path = bearer("admin"), "/experiments/stocked"
    keyed.http.put(path, json={"arms": [{"name": "a", "max_decisions": 500}]}, headers=admin)
    public, body = make_key(keyed, "busy", "decide"), {"experiment": "stocked", "covariates": {}}
    large = body | {"covariates": {"text": "x" * (4 << 20)}}
    for route, sent in (
        ("/decide/batch", {"json": {"requests": [body] * 1000}}),
        ("/decide/batch", {"json": {"requests": [body | {"slots": 100, "experiment": "none"}] * 100}}),
        ("/decide", {"json": large}),
        ("/decide", {"content": iter([b" " * (4 << 20)])}),
    ):
        answer = keyed.http.post(route, headers=public | {"Content-Type": "application/json"}, **sent)
        refused(answer, 413, "request_over_rate", "200 at once")
    eventually(lambda: keyed.http.post("/decide", json=body, headers=public).is_success, seconds=5)
    assert keyed.http.get(f"{path}/stats", headers=admin).json()["decisions"] == 1

    for _ in range(2):
        slow = make_key(keyed, "slow", "decide", rate=0.001)
        assert keyed.http.post("/decide", json=body, headers=slow).is_success
        refused(slowed := keyed.http.post("/decide", json=body, headers=slow), 429, "rate_limited")
        assert 900 < int(slowed.headers["Retry-After"]) <= 1000
        assert keyed.http.post("/decide", json=body, headers=public).is_success
        keyed.http.delete("/keys/slow", headers=admin)


def test_an_allowance_refills_at_its_rate_up_to_two_seconds_worth():
    now = [0.0]
    allowance = Allowance(10, lambda: now[0])
    for waited, cost, retry_after in (
        (0, 20, None),
        (0.2, 5, 0.3),
        (0.3, 5, None),
        (99, 20, None),
        (0, 1, 0.1),
    ):
        now[0] += waited
        with pytest.raises(RateError) if retry_after else nullcontext() as refusal:
            allowance.pay(cost)
        assert not retry_after or refusal.value.seconds == pytest.approx(retry_after)


def test_request_ids_do_not_count_requests(keyed):
    ids = [keyed.http.get("/healthz").headers["X-Request-ID"] for _ in range(20)]
    endings = [int(id[-8:], 16) for id in ids]
    assert len(set(ids)) == 20 and endings != sorted(endings)


def test_the_status_names_the_callers_key(keyed, embedded):
    status = keyed.http.get("/status", headers=make_key(keyed, "auditor", "read")).json()
    assert (status["key"], status["roles"]) == ("auditor", ["read"])
    assert embedded.call("GET", "/status")["key"] is None


def test_changes_corrections_and_erasures_name_their_key(keyed):
    ann, path = make_key(keyed, "ann", "admin"), "/experiments/audited"
    keyed.http.put(path, json={"arms": ["a"]}, headers=ann)
    keyed.http.patch(path, json={"burn_in": 1}, headers=bearer("admin"))
    keyed.http.post(
        "/decide",
        json={"experiment": "audited", "covariates": {}, "decision_id": "v", "unit": 1},
        headers=ann,
    )
    for fields in ({"reward": 138}, {"reward": 13.8, "correct": True, "reason": "a typing error"}):
        keyed.http.post("/feedback", json={"decision_id": "v", **fields}, headers=ann)
    [correction] = keyed.http.get("/decisions/v", headers=ann).json()["corrections"]
    assert (correction["by"], correction["reason"]) == ("ann", "a typing error")
    assert "typing" not in keyed.http.get("/decisions/v", headers=bearer("read")).text
    keyed.http.delete(f"{path}/units/1?reason=withdrew", headers=ann)
    changes = keyed.http.get(f"{path}/changes", headers=ann).json()["changes"]
    assert [(c["by"], c["reason"], c["edits"][0]["option"]) for c in changes] == [
        ("ann", "withdrew", "erased_decisions"),
        ("GMCP_API_KEYS entry 3", None, "burn_in"),
    ]


def test_stored_keys_hold_in_every_process_and_are_revoked_there(production_env, stack):
    env = {"GMCP_DATABASE_URL": production_env["GMCP_DATABASE_URL"]}
    key = gmcp("keys", "create", "root", "--role", "admin", env=env).stdout.strip()
    first, second = (stack.enter_context(Server(env=env)) for _ in range(2))
    root = {"Authorization": f"Bearer {key}"}
    assert [second.http.get("/experiments", headers=h).status_code for h in ({}, root)] == [401, 200]
    reader = make_key(first, "reader", "read", root)
    assert second.http.get("/experiments", headers=reader).status_code == 200
    refused(
        first.http.post("/keys", json={"name": "reader", "role": "read"}, headers=root), 409, "key_exists"
    )
    assert (
        not stored_anywhere(env, key[5:])
        and key not in first.log + first.http.get("/keys", headers=root).text
    )
    assert (
        gmcp("keys", "list", env=env).stdout
        == "root: admin, for all experiments\nreader: read, for all experiments\n"
    )
    first.http.delete("/keys/reader", headers=root)
    assert gmcp("keys", "revoke", "root", env=env).returncode == 0
    eventually(
        lambda: {second.http.get("/experiments", headers=h).status_code for h in (reader, root, {})} == {401}
    )
    late = stack.enter_context(Server(env=env))
    assert late.http.get("/experiments").status_code == 401
    key = gmcp("keys", "create", "root", "--role", "admin", env=env).stdout.strip()
    assert late.http.get("/experiments", headers={"X-API-Key": key}).status_code == 200


def test_a_store_is_closed_from_its_first_key_on_but_never_to_its_owner(tmp_path):
    with Server("--data-dir", tmp_path) as server:
        server.call("GET", "/readyz")
        flags = ["--data-dir", tmp_path]
        assert "first make an admin key" in gmcp("keys", "create", "page", "--role", "decide", *flags).stderr
        key = gmcp("keys", "create", "root", "--role", "admin", *flags).stdout.strip()
        assert server.http.get("/experiments").status_code == 401
        assert (
            gmcp(
                "keys", "create", "page", "--role", "decide", *flags, "--api-keys", f"admin:{key}"
            ).returncode
            == 0
        )
        for name in ("page", "root"):
            assert server.http.delete(f"/keys/{name}", headers={"X-API-Key": key}).status_code == 204
        assert server.http.get("/experiments").status_code == 401
        owners = (tmp_path / "gmcp.sqlite3.key").read_text()
        assert (tmp_path / "gmcp.sqlite3.key").stat().st_mode & 0o077 == 0
    with Server("--data-dir", tmp_path) as server:
        assert [server.http.get("/keys", headers=h).status_code for h in ({}, {"X-API-Key": owners})] == [
            401
        ] * 2
        key = gmcp("keys", "create", "root", "--role", "admin", *flags).stdout.strip()
        assert server.http.get("/experiments", headers={"X-API-Key": key}).status_code == 200


def test_only_admins_see_covariates_and_the_log_holds_no_secret(keyed):
    headers = bearer("serve") | {"X-Request-ID": "trace-7"}
    answer = keyed.http.post("/decide", json={"covariates": {"name": "Kari"}}, headers=headers)
    keyed.http.post("/decide", json={"covariates": {"Kari": 1e155}}, headers=headers)
    path = f"/decisions/{answer.json()['decision_id']}"
    assert ["Kari" in keyed.http.get(path, headers=bearer(role)).text for role in ("read", "admin")] == [
        False,
        True,
    ]
    assert answer.headers["X-Request-ID"] == "trace-7"
    lines = [json.loads(line) for line in keyed.log.splitlines()]
    assert [line["status"] for line in lines if line.get("request_id") == "trace-7"] == [200, 422]
    assert not re.search("secret|Kari", keyed.log)


@pytest.mark.parametrize("written", ["API.example", "api.example:8000", "https://api.example/"])
def test_an_allowed_host_may_be_written_with_its_port_or_as_a_url(written, context):
    access = Access({}, [written], Keyring(context))
    access.check_origin({"host": "api.example:8000"}, False)
    with pytest.raises(GmcpError, match="not this server's name"):
        access.check_origin({"host": "other.example:8000"}, False)


def test_without_keys_another_site_can_neither_read_nor_change(embedded):
    with Experiment(embedded) as ads:
        http, body = embedded.http, json.dumps({"experiment": ads.name, "covariates": {}})
        refused(http.get(ads.path, headers={"Host": "rebound.example"}), 403, "unknown_host")
        refused(
            http.post(f"{ads.path}/refit", headers={"Origin": "https://other.example"}), 403, "foreign_origin"
        )
        refused(http.post(f"{ads.path}/refit", headers={"Origin": "null"}), 403, "foreign_origin")
        refused(
            http.get(ads.path, headers={"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Mode": "no-cors"}),
            403,
            "foreign_origin",
        )
        for kind in ("text/plain", "application/x-www-form-urlencoded", "text/plain; application/json"):
            refused(
                http.post("/decide", content=body, headers={"Content-Type": kind}),
                415,
                "unsupported_media_type",
            )
        assert "access-control-allow-origin" not in http.options("/decide").headers
        assert http.get(
            ads.path, headers={"Host": "localhost:80", "Origin": "http://localhost:80"}
        ).is_success
        assert ads.get("stats")["decisions"] == 0


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--host", "0.0.0.0"], "--allow-unauthenticated"),
        (["--api-keys", "root:hunter2"], "entry 1"),
        (["--workers", 2], "needs Postgres"),
        (["--database-url", "mysql://user:hunter2@127.0.0.1/db"], "postgresql://"),
    ],
)
def test_unsafe_or_wrong_settings_get_one_line(tmp_path, flags, words):
    done = gmcp("serve", "--data-dir", tmp_path, "--port", 0, *flags)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert words in done.stderr and "hunter2" not in done.stderr
