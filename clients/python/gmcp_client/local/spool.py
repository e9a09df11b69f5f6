"""One experiment's folder on disk, which any number of processes share, in Python and in JavaScript.

It needs no lock: a file appears whole by a rename, and whoever renames it again is the one to send it.
"""

import hashlib
import json
import os
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple
from uuid import uuid4

# Its time in ms, its count and its size; and while it is being sent, by which process and since when.
_CHUNK = re.compile(r"((\d{13})-(\d+)-(\d+)-\w+\.v1)(?:\.(\d+)\.(\d+))?")
_SNAPSHOT, _UNFINISHED = "snapshot.v1.json", ".unfinished"
_BLOCK_BYTES, _LEASE_SECONDS, _TRIM_SECONDS = 4_096, 60, 5.0


class Chunk(NamedTuple):
    """Part of an upload: the `decisions` and the `feedback` are JSON objects, with commas between."""

    basis: str
    decisions: str
    feedback: str
    items: int
    # When its oldest item was made, by this machine's clock. It is the chunk's place in the queue.
    time: float

    @property
    def size(self) -> int:
        return len(self.decisions) + len(self.feedback)


class Spool:
    def __init__(self, root: Path, experiment: str, most_bytes: int) -> None:
        self._folder, self._most_bytes = (
            root / hashlib.sha256(experiment.encode()).hexdigest()[:16],
            most_bytes,
        )
        self._folder.mkdir(0o700, parents=True, exist_ok=True)
        self._untrimmed, self._trimmed_at = 0, 0.0
        self._listed: list[re.Match[str]] = []

    def put(self, chunk: Chunk) -> int:
        """Returns how many items were dropped to make room."""
        name = f"{round(chunk.time * 1_000):013d}-{chunk.items}-{chunk.size}-{uuid4().hex}.v1"
        self._write(name, "\n".join(chunk[:3]))
        self._untrimmed += chunk.size + _BLOCK_BYTES
        if self._untrimmed < self._most_bytes / 50 and time.monotonic() < self._trimmed_at + _TRIM_SECONDS:
            return 0
        self._untrimmed, self._trimmed_at = 0, time.monotonic()
        return self._trim()

    def oldest_time(self) -> float | None:
        """Of what is left, whoever is sending it."""
        return next((int(found[2]) / 1_000 for found in self._list()), None)

    def claims(self, before: float) -> Iterator[tuple[Chunk, Path]]:
        """Oldest first. Each must be removed once it is sent, or else released."""
        self._listed = self._listed or self._list()[::-1]
        while self._listed and int(self._listed[-1][2]) / 1_000 < before:
            if not _is_being_sent(found := self._listed.pop()):
                path = self._folder / f"{found[1]}.{os.getpid()}.{int(time.time())}"
                with suppress(FileNotFoundError):
                    (self._folder / found[0]).rename(path)
                    # A power cut may have left it short. The service then refuses it, which is counted.
                    basis, decisions, feedback, *_ = [*path.read_text("utf-8", "replace").split("\n"), "", ""]
                    yield Chunk(basis, decisions, feedback, int(found[3]), int(found[2]) / 1_000), path

    def release(self, path: Path) -> None:
        self._listed = []
        with suppress(FileNotFoundError):
            path.rename(path.with_name(path.name.rsplit(".", 2)[0]))

    def save_snapshot(self, saved: dict[str, Any]) -> None:
        self._write(_SNAPSHOT, json.dumps(saved))

    def load_snapshot(self) -> Any:
        return json.loads((self._folder / _SNAPSHOT).read_bytes())

    def drop_snapshot(self) -> None:
        (self._folder / _SNAPSHOT).unlink(missing_ok=True)

    def _list(self) -> list[re.Match[str]]:
        return list(filter(None, map(_CHUNK.fullmatch, sorted(os.listdir(self._folder)))))  # noqa: PTH208

    def _write(self, name: str, text: str) -> None:
        unfinished = self._folder / (uuid4().hex + _UNFINISHED)
        try:
            with open(unfinished, "wb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
                file.write(text.encode())
            unfinished.replace(self._folder / name)
        finally:
            unfinished.unlink(missing_ok=True)

    def _trim(self) -> int:
        """The oldest go, so that no decision which is kept lacks its later rewards."""
        room, dropped = self._most_bytes, 0
        for found in reversed(self._list()):
            if (room := room - int(found[4]) - _BLOCK_BYTES) < 0 and not _is_being_sent(found):
                with suppress(FileNotFoundError):
                    (self._folder / found[0]).unlink()
                    dropped += int(found[3])
        for path in self._folder.glob("*" + _UNFINISHED):
            with suppress(FileNotFoundError):
                if path.stat().st_mtime < time.time() - _LEASE_SECONDS:
                    path.unlink()
        return dropped


def _is_being_sent(found: re.Match[str]) -> bool:
    """If this is wrong, as it may be between containers, the service still counts each item once."""
    if not found[5] or abs(time.time() - int(found[6])) > _LEASE_SECONDS:
        return False
    try:
        if os.name == "posix":
            os.kill(int(found[5]), 0)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True
