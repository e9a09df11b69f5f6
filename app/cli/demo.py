"""`gmcp demo`."""

import signal
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from os import environ
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gmcp_bandit.errors import UnavailableError

if TYPE_CHECKING:
    import httpx

    from app.lab.simulation.scenarios import Stream

_BATCH = 25
# Random draws are what the dashboard measures the lift against.
_EXPLORATION = 0.2
_REPORT_SECONDS = 2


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
        int | None, typer.Option(min=1, help="Users per second. Default: 1,000 for ads, 200 for patients.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the simulated users and the random draws.")] = 0,
    stay: Annotated[
        bool | None,
        typer.Option("--stay/--exit", help="Keep the dashboard up afterwards. Default: on a terminal."),
    ] = None,
) -> None:
    """Watch it learn from simulated traffic.

    Start a throwaway service, and play simulated ad traffic against it over HTTP."""
    import httpx
    import numpy as np

    from app.lab import traffic
    from app.lab.reading import open_table
    from app.lab.simulation import scenarios, tables

    rng = np.random.default_rng(seed)
    stream = (
        scenarios.shuffled(rng, steps, tables.warfarin(open_table(data)))
        if data
        else scenarios.search_ads(rng, steps)
    )
    name = ("warfarin" if data else "ads") + (f"-demo-{uuid.uuid4().hex[:6]}" if url else "")
    headers = {"Authorization": f"Bearer {key}"} if key else {}
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        suppress(KeyboardInterrupt),
        nullcontext(url.rstrip("/")) if url else _own_server(port, seed) as address,
        httpx.Client(base_url=address, headers=headers, timeout=300, trust_env=bool(url)) as http,
    ):
        options = {"arms": stream.arm_options(), "family": stream.family, "min_exploration": _EXPLORATION}
        traffic.call(http, "PUT", f"/experiments/{name}", options)
        typer.echo(f"Dashboard: {address}/?experiment={name}\n")
        _play(http, name, stream, rate or (200 if data else 1_000), "Correct doses" if data else "Revenue")
        if not url and (sys.stdout.isatty() if stay is None else stay):
            typer.echo("\nDone. The dashboard stays up until you press Ctrl-C.")
            while True:
                time.sleep(60)


def _play(http: "httpx.Client", name: str, stream: "Stream", rate: int, earnings: str) -> None:
    from app.lab import traffic

    paid = stream.rewards * stream.values
    typer.echo(f"{'Users':>9} {earnings:>14} {'At random':>11} {'Lift':>7}")
    started = reported = time.monotonic()
    served, earned = 0, 0.0
    for arms in traffic.play(http, name, stream, _BATCH):
        earned += paid[range(served, served + len(arms)), arms].sum()
        served += len(arms)
        if time.monotonic() >= reported + _REPORT_SECONDS or served == len(stream):
            reported, baseline = time.monotonic(), paid[:served].mean(1).sum()
            typer.echo(
                f"{served:>9,} {earned:>14,.0f} {baseline:>11,.0f} "
                f"{earned / baseline - 1 if baseline else 0:>+7.0%}"
            )
        time.sleep(max(0, started + served / rate - time.monotonic()))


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
