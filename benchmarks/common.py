"""What the benchmarks share."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

ROOT = Path(__file__).parent.parent
OUT = ROOT / "benchmarks" / "out"


def public_file(name: str) -> Path | None:
    folder = Path(os.environ.get("GMCP_PUBLIC_DATA", ROOT.parent / "shared" / "data"))
    if (folder / name).exists():
        return folder / name
    print(f"Skipped: {name} is not in {folder}; docs/benchmarks.md says where to get it.")
    return None


def print_table(title: str, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, a row at a time as each is measured."""
    print(f"\n{title}\n\n| {' | '.join(headers)} |\n|---|{'--:|' * (len(headers) - 1)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
