"""The clients' methods that change an experiment or read its reports, in the form of `calls.py`."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

from gmcp_client.calls import experiment_path, segment
from gmcp_client.fallbacks import Json
from gmcp_client.retrying import Call


def put_experiment(name: str, arms: Sequence[str | Mapping[str, Any]], **options: Any) -> Call[Json]:
    """Create or update an experiment. `options` are the API's: family, tuning and the rest."""
    return Call("PUT", experiment_path(name), dict, _dated({"arms": arms, **options}))


def patch_experiment(name: str, **options: Any) -> Call[Json]:
    """Change the given options, such as `holdout`, and keep the rest."""
    return Call("PATCH", experiment_path(name), dict, _dated(options), with_nulls=True)


def put_arm(arm: str, *, experiment: str = "default", **options: Any) -> Call[Json]:
    """Add or replace one arm. `options` are the API's: value, features, paused and the rest."""
    return Call("PUT", _arm_path(experiment, arm), dict, _dated(options))


def patch_arm(arm: str, *, experiment: str = "default", **options: Any) -> Call[Json]:
    """Change the given options of one arm, and keep the rest."""
    return Call("PATCH", _arm_path(experiment, arm), dict, _dated(options), with_nulls=True)


def delete_arm(arm: str, *, experiment: str = "default") -> Call[None]:
    """Leave an arm out. Its samples stay."""
    return Call("DELETE", _arm_path(experiment, arm), lambda _: None)


def conclude(ship: str | None, *, experiment: str = "default", reason: str | None = None) -> Call[Json]:
    """Keep the scorecard as a result, and give everyone that arm; or with None, the bandit's choice."""
    body = {"ship": ship, "reason": reason}
    return Call("POST", f"{experiment_path(experiment)}/conclude", dict, body, with_nulls=True)


def reopen(experiment: str = "default") -> Call[Json]:
    """Undo a conclusion, and begin a new comparison."""
    return Call("POST", f"{experiment_path(experiment)}/reopen", dict)


def _dated(options: Mapping[str, Any]) -> Json:
    """An arm's, or an experiment's, with datetimes as text. One without a zone is local time."""
    sent = {name: v.astimezone().isoformat() if isinstance(v, datetime) else v for name, v in options.items()}
    if isinstance(arms := sent.get("arms"), list | tuple):
        sent["arms"] = [_dated(arm) if isinstance(arm, Mapping) else arm for arm in arms]
    return sent


def _arm_path(experiment: str, arm: str) -> str:
    return f"{experiment_path(experiment)}/arms/{segment(arm)}"


def lift(experiment: str = "default", *, seconds: float | None = None) -> Call[Json]:
    """The gain over the holdout, or over uniform play, in the last `seconds` or since the start."""
    return Call("GET", _report_path(experiment, "lift", seconds=_period(seconds)), dict)


def scorecard(experiment: str = "default", *, seconds: float | None = None) -> Call[Json]:
    """Under `metrics`, the `lift` of each one, the reward among them."""
    return Call("GET", _report_path(experiment, "scorecard", seconds=_period(seconds)), dict)


def results(experiment: str = "default", *, offset: int = 0) -> Call[Json]:
    """Under `results`, each comparison that has ended, oldest first."""
    return Call("GET", _report_path(experiment, "results", offset=f"{offset:d}"), dict)


def guardrails(experiment: str = "default") -> Call[Json]:
    """Under `guardrails`, each one's mean, interval, state and price."""
    return Call("GET", _report_path(experiment, "guardrails"), dict)


def tradeoff(metric: str, *, experiment: str = "default", guardrail: int | None = None) -> Call[Json]:
    """The goal that is expected under other limits. Of several on a metric, `guardrail` is one's place."""
    place = None if guardrail is None else str(guardrail)
    return Call("GET", _report_path(experiment, "tradeoff", metric=metric, guardrail=place), dict)


def _period(seconds: float | None) -> str | None:
    return None if seconds is None else f"{float(seconds):f}"


def analysis(
    experiment: str = "default",
    *,
    control: str | None = None,
    metric: str | None = None,
    timeout: float = 300.0,
) -> Call[Json]:
    """What each arm would earn if everyone got it, and who does better on which."""
    path = _report_path(experiment, "analysis", control=control, metric=metric)
    return Call("GET", path, dict, patience=timeout)


def refit(experiment: str = "default", *, timeout: float = 300.0) -> Call[Json]:
    """Wait up to `timeout` seconds for models fitted on every sample acknowledged so far."""
    return Call("POST", f"{experiment_path(experiment)}/refit", dict, patience=timeout)


def model(experiment: str = "default", *, metric: str | None = None) -> Call[Json]:
    """Each arm's coefficients, by name."""
    return Call("GET", _report_path(experiment, "model", metric=metric), dict)


def curves(covariate: str, *, experiment: str = "default", metric: str | None = None) -> Call[Json]:
    """Each arm's expected reward, or other `metric`, along one covariate."""
    return Call("GET", _report_path(experiment, "curves", covariate=covariate, metric=metric), dict)


def stats(experiment: str = "default") -> Call[Json]:
    """Counts of decisions and samples, in all and by arm."""
    return Call("GET", _report_path(experiment, "stats"), dict)


def decision(decision_id: str, *, explain: bool = False) -> Call[Json]:
    """A logged decision, with its reward once that is known. With `explain`, also why it was made."""
    return Call("GET", f"/decisions/{segment(decision_id)}{'?explain=true' * explain}", dict)


def _report_path(experiment: str, report: str, **query: str | None) -> str:
    given = "&".join(f"{name}={segment(value)}" for name, value in query.items() if value is not None)
    return f"{experiment_path(experiment)}/{report}{given and '?'}{given}"
