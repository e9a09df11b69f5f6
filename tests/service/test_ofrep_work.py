"""What one context costs when it is for many flags."""

import asyncio
import random
from unittest.mock import Mock

import httpx

from app.api.access import Access
from app.api.application import create_app
from app.service import admission
from app.service.experiments import management
from app.service.experiments.catalog import Catalog
from app.service.service import Service
from gmcp_bandit.options import Spec
from gmcp_bandit.parsing import parse
from tests.harness.processes import Server
from tests.service.test_ofrep import FLAGS
from tests.support import Experiment, refused


def test_a_context_is_read_once_for_each_meaning_that_the_flags_give_it(context, monkeypatch):
    for k in range(40):
        types = {f"absent{k}": "number"} | ({"user.age": "ignore"} if k % 10 == 5 else {})
        spec = parse(Spec, {"arms": ["a"], "sticky_seconds": 60, "covariate_types": types})
        management.ensure(context, f"e{k}", spec)
    monkeypatch.setattr(admission, "encode", encode := Mock(wraps=admission.encode))
    service = Service(context, catalog := Catalog(context), Mock(), random.Random(0))
    for k in range(40):
        catalog.load(f"e{k}")
    app = create_app(service, Access({}, [], service.keyring), frozenset())

    async def ask(http, **covariates):
        encode.reset_mock()
        answer = await http.post(FLAGS, json={"context": {"targetingKey": "v", **covariates}})
        return answer.json()

    async def play():
        async with httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://localhost") as http:
            flags = (await ask(http, x=1, last=1e99))["flags"]
            assert [flag["errorCode"] for flag in flags] == [
                "INVALID_CONTEXT"
            ] * 40 and encode.call_count == 1
            flags = (await ask(http, x=1, user={"age": 1e99}))["flags"]
            assert {flag["key"] for flag in flags if "value" in flag} == {"e5", "e15", "e25", "e35"}
            assert encode.call_count <= 4
            flags = (await ask(http, x=1))["flags"]
            assert [flag["value"] for flag in flags] == ["a"] * 40 and encode.call_count == 1
            assert "64 MiB for all 40 flags" in (await ask(http, x="x" * 2_000_000))["errorDetails"]
            assert encode.call_count == 0
        await service.decider.close()

    asyncio.run(play())


def test_a_public_key_pays_for_each_copy_of_the_context(tmp_path):
    with Server("--data-dir", tmp_path, "--api-keys", "admin:boss") as server:
        server.http.headers["Authorization"] = "Bearer boss"
        flags = [Experiment(server, sticky_seconds=60, covariate_types={"page": "ignore"}) for _ in range(5)]
        key = server.call("POST", "/keys", {"name": "page", "role": "decide", "rate": 10})["key"]
        body = {"context": {"targetingKey": "v", "page": "x" * 100_000}}
        asked = {"json": body, "headers": {"Authorization": f"Bearer {key}"}}
        assert server.http.post(f"{FLAGS}/{flags[0].name}", **asked).status_code == 200
        refused(server.http.post(FLAGS, **asked), 413, "request_over_rate")
