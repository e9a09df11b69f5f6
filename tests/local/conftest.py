import json
import re
import shutil
import subprocess
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

import gmcp_client
from tests.harness.wires import Wire
from tests.support import Experiment


def need_node():
    if not shutil.which("node"):
        pytest.skip("the JavaScript client needs Node")


def camel(fields):
    return {re.sub("_(.)", lambda letter: letter[1].upper(), name): value for name, value in fields.items()}


class InNode:
    """A JavaScript client, with the methods of Python's."""

    def __init__(self, url, experiments, **options):
        need_node()
        given = json.dumps([url, experiments, camel(options)], default=str)
        command = ["node", Path(__file__).with_name("driver.js"), given]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        try:
            self._call("open")
        except Exception:
            self.process.communicate()
            raise

    def _call(self, *call):
        print(json.dumps(call, default=lambda decision: decision.sent), file=self.process.stdin, flush=True)
        answer = json.loads(self.process.stdout.readline())
        if "error" in answer:
            kind, code, message = answer["error"]
            raise getattr(gmcp_client, kind)(code, message) if code else ValueError(message)
        return answer.get("result")

    def _decision(self, sent):
        fields = {
            re.sub("[A-Z]", lambda letter: "_" + letter[0].lower(), name): v for name, v in sent.items()
        }
        return SimpleNamespace(**fields | {"sent": sent, "slots": list(map(self._decision, sent["slots"]))})

    def decide(self, covariates, **options):
        return self._decision(self._call("decide", covariates, camel(options)))

    def feedback(self, decision, reward=None, **options):
        return self._call("feedback", decision, reward, camel(options))

    def unit_feedback(self, unit, reward, **options):
        return self._call("unitFeedback", unit, reward, camel(options))

    def __getattr__(self, method):
        return lambda *arguments: self._call(method, *arguments)

    @property
    def uploads(self):
        return SimpleNamespace(**self._call("uploads"))

    def close(self):
        if self.process.poll() is None:
            self._call("close")
        if not self.process.stdin.closed:
            self.process.communicate()


@pytest.fixture(params=["python", "node"])
def connect(request, stack, caplog, monkeypatch):
    """Makes local clients in each language, which also have `warnings()` and `stopClock(seconds)`."""

    def connect(url, experiments, **options):
        if request.param == "node":
            client = InNode(url, experiments, **options)
        else:
            client = gmcp_client.LocalClient(url, experiments, seed=0, **options)
            client.warnings = lambda: caplog.messages
            client.stopClock = lambda seconds: monkeypatch.setattr(time, "time", lambda: seconds)
        stack.callback(client.close)
        return client

    return connect


@pytest.fixture
def ads(embedded, stack):
    """Creates experiments for the tests of the clients, which need only one kind of service."""
    return lambda arms=("a", "b"), **options: stack.enter_context(Experiment(embedded, arms, **options))


@pytest.fixture
def wire(embedded, stack):
    return stack.enter_context(Wire(embedded))
