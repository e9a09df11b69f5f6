import json
import re

import pytest

from tests.harness.commands import gmcp
from tests.harness.processes import Server
from tests.support import Experiment, refused

KEYS = {"serve": "s3rve-secret", "read": "r3ad-secret", "admin": "adm1n-secret"}
OPEN = ["GET /healthz", "GET /readyz"]
SERVE = [
    "POST /decisions/{id}/shown",
    "POST /decide",
    "POST /feedback",
    "POST /decide/batch",
    "POST /feedback/batch",
]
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
            "/changes",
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


def test_every_route_against_every_role(keyed):
    paths = keyed.call("GET", "/openapi.json")["paths"]
    routes = [f"{method.upper()} {path}" for path, methods in paths.items() for method in methods]
    assert set(OPEN + SERVE + READ) < set(routes)
    for route in routes:
        method, path = re.sub(r"{\w+}", "none", route).split()
        wrong = [{}, {"Authorization": "Bearer wrong"}, {"Authorization": f"Basic {KEYS['admin']}"}]
        assert {keyed.http.request(method, path, headers=h).status_code for h in wrong} == {
            200 if route in OPEN else 401
        }, route
        for role in KEYS:
            allowed = role == "admin" or route in OPEN + {"serve": SERVE, "read": READ}[role]
            status = keyed.http.request(method, path, headers=bearer(role)).status_code
            assert status not in (401, 403, 500) if allowed else status == 403, (route, role)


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
