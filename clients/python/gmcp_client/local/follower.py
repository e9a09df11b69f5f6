"""Keeps one experiment's policy up to date."""

import threading
import time
from contextlib import suppress
from typing import Any

import httpx

from gmcp_client.clock import Clock
from gmcp_client.local.spool import Spool
from gmcp_client.policy import NotLocalError
from gmcp_client.policy.policy import FORMAT, Policy
from gmcp_client.retrying import RefusedError, complaint

# New models are saved this often; and a change of these fields at once.
_SAVING_SECONDS, _URGENT = 10.0, ("basis", "arms", "holdout_arm", "remote", "remote_for_units")
_UNREADABLE = (ValueError, KeyError, TypeError, IndexError, AttributeError)


class Follower:
    def __init__(self, path: str, clock: Clock, spool: Spool | None, max_staleness: float) -> None:
        self._path, self._clock, self._spool, self._max_staleness = path, clock, spool, max_staleness
        self._policy: Policy | None = None
        # Why there is none; and when the service last said that it stands, by this machine's clock.
        self._lack, self._etag, self._confirmed_at = "no snapshot of it has come yet", "", 0.0
        self._polling = threading.Lock()
        self._saved: tuple[float, list[Any]] = 0.0, []

    def policy(self, now: float) -> Policy:
        """`now` is by this machine's clock."""
        if (policy := self._policy) is None:
            raise NotLocalError(self._lack)
        if now - self._confirmed_at > self._max_staleness:
            raise NotLocalError("its snapshot is older than max_staleness")
        if now + self._clock.offset >= policy.until:
            raise NotLocalError("one of its arms' dates has passed, and the next snapshot has not come yet")
        return policy

    @property
    def basis(self) -> str | None:
        return self._policy.snapshot["basis"] if self._policy else None

    def inherit(self, parent: "Follower") -> None:
        """After a fork, with locks and prices of its own."""
        if policy := parent._policy:
            self._adopt(policy.snapshot, parent._etag, parent._confirmed_at)

    def restore(self) -> None:
        """From the spool, if that has a snapshot."""
        with suppress(OSError, *_UNREADABLE):
            if self._spool and (saved := self._spool.load_snapshot()):
                self._adopt(saved["snapshot"], saved["etag"], saved["confirmed_at"])
                self._clock.offset = float(saved["clock_offset"])

    def poll(self, http: httpx.Client, sighting: str, timeout: float, is_urgent: bool) -> None:
        """An outage leaves the policy as it is. A refusal ends it, and is raised."""
        with self._polling:
            self._poll(http, sighting, timeout, is_urgent)

    def _poll(self, http: httpx.Client, sighting: str, timeout: float, is_urgent: bool) -> None:
        asked_at, headers = time.time(), {"If-None-Match": self._etag, "X-Gmcp-Client": sighting}
        headers |= {"Cache-Control": "no-cache"} if is_urgent else {}
        try:
            response = http.get(f"{self._path}/snapshot?delta", headers=headers, timeout=timeout)
        except httpx.RequestError:
            return
        if response.status_code not in (200, 304):
            code, message, status = complaint(response)
            # A proxy's own 404 is an outage.
            if status in (401, 403, 404) and code != "http_error":
                self._end(f"its snapshot was refused ({message})")
                raise RefusedError(code, message, status)
            return
        self._clock.heard(response.headers.get("x-server-time"), asked_at)
        try:
            if response.status_code == 200:
                self._adopt(response.json(), response.headers["etag"], asked_at)
        except _UNREADABLE:
            # The next one comes whole.
            self._etag = ""
            return
        self._confirmed_at = asked_at
        self._save()

    def _adopt(self, snapshot: dict[str, Any], etag: str, confirmed_at: float) -> None:
        if snapshot["format"] == FORMAT:
            self._policy = Policy(snapshot, self._policy)
        else:
            self._end(f"its snapshot has the format {snapshot['format']}; upgrade this client")
        self._etag, self._confirmed_at = etag, float(confirmed_at)

    def _end(self, why: str) -> None:
        self._policy, self._lack, self._etag = None, why, ""
        with suppress(OSError):
            if self._spool:
                self._spool.drop_snapshot()

    def _save(self) -> None:
        if not (self._spool and (policy := self._policy)):
            return
        urgent = [policy.snapshot[name] for name in _URGENT]
        if urgent != self._saved[1] or time.monotonic() > self._saved[0] + _SAVING_SECONDS:
            saved = {
                "etag": self._etag,
                "confirmed_at": self._confirmed_at,
                "clock_offset": self._clock.offset,
            }
            with suppress(OSError):
                self._spool.save_snapshot(saved | {"snapshot": policy.snapshot})
                self._saved = time.monotonic(), urgent
