"""`gmcp demo`."""

import signal
import subprocess
import sys
import tempfile
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from os import environ
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gmcp_bandit.errors import UnavailableError

if TYPE_CHECKING:
    import httpx
    from numpy.random import Generator

    from app.lab.simulation.scenarios import Stream
    from gmcp_bandit.kernel import Floats

_BATCH = 25
_HOLDOUT = 0.2
# So that the dashboard can compare the arms, and say who does better on which.
_EXPLORED = 0.15
_REPORT_SECONDS = 2
_METRICS = {"bought": {"family": "logistic"}, "hid the ad": {"family": "logistic", "lower_is_better": True}}
# Of the users who click.
_BUYING = 0.3
_GUARDRAIL = {"metric": "hid the ad", "at_most": 0.05}


def demo(
    data: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Play the warfarin patients in this file instead of ads."),
    ] = None,
    url: Annotated[
        str | None, typer.Option(help="Play against this running service, in a new experiment.")
    ] = None,
    key: Annotated[
        str | None, typer.Option(envvar="GMCP_KEY", help="That service's admin key, if it has keys.")
    ] = None,
    port: Annotated[
        int, typer.Option(min=0, max=65_535, help="For the demo's own server; 0 takes a free one.")
    ] = 0,
    steps: Annotated[int, typer.Option(min=1, max=2_000_000, help="Users to play, at most.")] = 40_000,
    rate: Annotated[
        int | None, typer.Option(min=1, help="Users per second. Default: 400 for ads, 200 for patients.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the simulated users and the random draws.")] = 0,
    stay: Annotated[
        bool | None,
        typer.Option("--stay/--exit", help="Keep the dashboard up afterwards. Default: on a terminal."),
    ] = None,
) -> None:
    """Watch it learn from simulated traffic.

    Start a throwaway service, and play ads against it over HTTP: one fades, a new one comes, a guardrail
    limits how many users are annoyed, and the gain over a holdout gets proven."""
    import httpx
    import numpy as np

    from app.lab import traffic
    from app.lab.reading import open_table
    from app.lab.simulation import scenarios, tables

    rng = np.random.default_rng(seed)
    stream = (
        scenarios.shuffled(rng, steps, tables.warfarin(open_table(data)))
        if data
        else scenarios.campaign(rng, steps)
    )
    metrics = {} if data else _side_effects(rng, stream)
    name = ("warfarin" if data else "ads") + (f"-demo-{uuid.uuid4().hex[:6]}" if url else "")
    headers = {"Authorization": f"Bearer {key}"} if key else {}
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        suppress(KeyboardInterrupt),
        nullcontext(url.rstrip("/")) if url else _own_server(port, seed) as address,
        httpx.Client(base_url=address, headers=headers, timeout=300, trust_env=bool(url)) as http,
    ):
        old_rule = "medium" if "medium" in stream.arms else stream.arms[0]
        arms = stream.arms if data else stream.arms[:-1]
        options = {"arms": arms, "family": stream.family, "holdout": {"share": _HOLDOUT, "arm": old_rule}}
        further = {} if data else {"metrics": _METRICS, "guardrails": [_GUARDRAIL]}
        traffic.call(
            http, "PUT", f"/experiments/{name}", {"min_exploration": _EXPLORED, **options, **further}
        )
        typer.echo(f"Dashboard: {address}/?experiment={name}")
        typer.echo(
            f"A holdout keeps {_HOLDOUT:.0%} of the users on the old rule, always {old_rule}.\n"
            f"The bandit draws {_EXPLORED:.0%} of its arms at random, so that they can be compared.\n"
            "The lift over the old rule, in percentage points, is the service's own estimate.\n"
            "The true figure is known only because this is a simulation.\n"
            + (
                ""
                if data
                else "The reward is a click. The ads that get most also annoy some users, who hide them.\n"
                f"A guardrail lets at most {_GUARDRAIL['at_most']:.0%} do so.\n"
            )
        )
        events: dict[float, Callable[..., None]] = (
            {} if data else {scenarios.SALE_ENDS: _end_sale, scenarios.NEW_ARM_COMES: _add_arm}
        )
        _play(
            http, name, stream, metrics, rate or (200 if data else 400), stream.arms.index(old_rule), events
        )
        if not url and (sys.stdout.isatty() if stay is None else stay):
            typer.echo("\nDone. The dashboard stays up until you press Ctrl-C.")
            while True:
                time.sleep(60)


def _side_effects(rng: "Generator", stream: "Stream") -> dict[str, "Floats"]:
    """The sale and the app annoy new visitors, and the new ad the older ones."""
    import numpy as np

    users: list[Any] = list(stream.covariates)
    is_new, is_older = np.array([(not user["returning"], user["age"] >= 60) for user in users]).T
    hiding = 0.02 + np.column_stack([np.zeros(len(users)), 0.14 * is_new, 0.12 * is_new, 0.3 * is_older])
    luck = rng.random((2, len(users), 1))
    return dict(zip(_METRICS, (stream.rewards * (luck[0] < _BUYING), 1.0 * (luck[1] < hiding)), strict=True))


def _end_sale(http: "httpx.Client", name: str, stream: "Stream") -> None:
    typer.echo(f"The sale is over, and {stream.arms[1]} fades. Nobody tells the service.")


def _add_arm(http: "httpx.Client", name: str, stream: "Stream") -> None:
    from app.lab import traffic

    traffic.call(http, "PUT", f"/experiments/{name}/arms/{stream.arms[-1]}", {})
    typer.echo(f"A new ad is added: {stream.arms[-1]}.")


def _play(
    http: "httpx.Client",
    name: str,
    stream: "Stream",
    metrics: dict[str, "Floats"],
    rate: int,
    old_rule: int,
    events: dict[float, Callable[..., None]],
) -> None:
    from app.lab import traffic

    typer.echo(
        f"{'Users':>7} {'Lift':>6} {'95% interval':>16} {'True':>6} "
        f" {'Verdict':<9}{'  Hid ' * bool(metrics)} The bandit's traffic lately"
    )
    started = reported = time.monotonic()
    served, earned, lately = 0, 0.0, Counter[int]()
    for _, chosen in traffic.play(http, name, stream, _BATCH, metrics):
        earned += stream.means[range(served, served + len(chosen)), chosen].sum()
        served += len(chosen)
        lately.update(chosen)
        if time.monotonic() >= reported + _REPORT_SECONDS or served == len(stream):
            lift = traffic.call(http, "GET", f"/experiments/{name}/lift")
            estimate, interval = "-", "-"
            if lift["interval"]:
                estimate, interval = _points(lift["difference"]), " to ".join(map(_points, lift["interval"]))
            true = _points(earned / served - stream.means[:served, old_rule].mean())
            shares = ", ".join(f"{stream.arms[k]} {n / lately.total():.0%}" for k, n in lately.most_common(2))
            limits = traffic.call(http, "GET", f"/experiments/{name}/guardrails")["guardrails"]
            hid = "".join(f"{each['mean'] or 0:>5.1%} " for each in limits)
            typer.echo(
                f"{served:>7,} {estimate:>6} {interval:>16} {true:>6}  {lift['verdict']:<9}{hid} {shares}"
            )
            reported, lately = time.monotonic(), Counter()
        for share in [share for share in events if share * len(stream) <= served < len(stream)]:
            events.pop(share)(http, name, stream)
        time.sleep(max(0, started + served / rate - time.monotonic()))


def _points(difference: float) -> str:
    return f"{100 * difference:+.1f}"


@contextmanager
def _own_server(port: int, seed: int) -> Iterator[str]:
    typer.echo("Starting a server on a throwaway store...")
    # Without the user's settings, which may name a real database.
    clean = {name: value for name, value in environ.items() if not name.startswith("GMCP_")}
    with tempfile.TemporaryDirectory(prefix="gmcp-demo-") as folder:
        flags = ["--port", str(port), "--data-dir", folder, "--log-level", "error", "--seed", str(seed)]
        with subprocess.Popen([sys.executable, "-P", "-m", "app", "serve", *flags], env=clean) as server:
            try:
                while not (address := "".join(file.read_text() for file in Path(folder).glob("*.address"))):
                    if server.poll() is not None:
                        raise UnavailableError("server_unavailable", "the demo's server did not start")
                    time.sleep(0.05)
                yield address
            finally:
                server.terminate()
