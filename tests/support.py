import sqlite3
import uuid
from contextlib import closing
from pathlib import Path

import psycopg

ALWAYS_RANDOM = {"t0": 1e9, "h": 1, "lambda1": 0.1, "lambda2": 0.1}
NEVER_RANDOM = {"t0": 0, "h": 1e9, "lambda1": 0.01, "lambda2": 0.01}


class Experiment:
    """An experiment on a running server, as a client sees it."""

    def __init__(self, server, arms=("a", "b"), name=None, **options):
        self.server, self.name = server, name or uuid.uuid4().hex[:12]
        self.path = f"/experiments/{self.name}"
        server.call("PUT", self.path, {"arms": list(arms), **options})

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.server.http.delete(self.path)

    def post(self, path, **body):
        return self.server.http.post(path, json={"experiment": self.name, **body})

    def decide(self, covariates=(), **fields):
        return self.server.call(
            "POST", "/decide", {"experiment": self.name, "covariates": covariates or {}, **fields}
        )

    def decide_many(self, users, **fields):
        return self.batches("/decide/batch", [{"covariates": user, **fields} for user in users])

    def reward(self, decision, reward, **fields):
        return self.post("/feedback", decision_id=decision["decision_id"], reward=reward, **fields)

    def reward_many(self, decisions, rewards):
        pairs = zip(decisions, rewards, strict=True)
        self.batches("/feedback/batch", [{"decision_id": d["decision_id"], "reward": r} for d, r in pairs])

    def observe(self, samples):
        self.batches("/feedback/batch", [{"covariates": x, "arm": arm, "reward": r} for x, arm, r in samples])

    def change(self, **options):
        return self.server.call("PATCH", self.path, options)

    def get(self, what):
        return self.server.call("GET", f"{self.path}/{what}")

    def refit(self):
        """The models afterwards."""
        self.server.call("POST", f"{self.path}/refit")
        return self.get("model")

    def close_windows(self):
        """As if their time had come; returns the models afterwards."""
        mine = f"experiment_id = (SELECT id FROM experiments WHERE name = '{self.name}')"
        query(self.server.env, f"UPDATE windows SET closes_at = 0 WHERE {mine} RETURNING decision_id")
        return self.refit()

    def batches(self, path, requests):
        results = []
        for start in range(0, len(requests), 1000):
            batch = [{"experiment": self.name, **request} for request in requests[start : start + 1000]]
            results += self.server.call("POST", path, {"requests": batch})["results"]
        assert not [result for result in results if "error" in result]
        return results


def refused(response, status, code, *words):
    """Checks the one error format, and that the message holds the words."""
    assert response.status_code == status, response.text
    assert response.json().keys() == {"error"}
    assert response.json()["error"]["code"] == code
    for word in words:
        assert word in response.json()["error"]["message"]


def query(env, sql):
    """Uses the store behind a server's back."""
    if "GMCP_DATABASE_URL" in env:
        with psycopg.connect(env["GMCP_DATABASE_URL"]) as connection:
            return connection.execute(sql).fetchall()
    with closing(sqlite3.connect(Path(env["GMCP_DATA_DIR"]) / "gmcp.sqlite3")) as connection, connection:
        return connection.execute(sql).fetchall()


def stored_anywhere(env, text):
    from app.store.tables import metadata

    cells = (
        cell for table in metadata.tables for row in query(env, f"SELECT * FROM {table}") for cell in row
    )
    return any(text.encode() in (cell if isinstance(cell, bytes) else str(cell).encode()) for cell in cells)


def from_model(model, fit, user, shown=None):
    """A fit's linear predictor, as a reader of /model would work it out."""
    total, sides = fit["intercept"], {"user": user, "arm": shown or {}}
    for name, part in fit["coefficients"].items():
        plain = [
            {"feature": each.removeprefix("arm."), "of": "arm" if each.startswith("arm.") else "user"}
            for each in name.split(" × ")
        ]
        for factor in model["terms"].get(name, {"factors": plain})["factors"]:
            features = sides[factor["of"]]
            x, start, end = (
                features.get(factor["feature"], 0),
                factor.get("threshold"),
                factor.get("fully_at"),
            )
            if not factor.get("operator"):
                part *= x
            elif features.get(f"{factor['feature']} is missing"):
                part = 0
            elif end is None:
                part *= x > start if factor["operator"] == ">" else x < start
            else:
                part *= min(max((x - start) / (end - start), 0), 1)
        total += part
    return total
