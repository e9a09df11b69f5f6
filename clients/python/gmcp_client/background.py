"""Rewards that wait in a bounded queue, and are sent in batches."""

from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec

from gmcp_client import calls
from gmcp_client.queues import Lane
from gmcp_client.retrying import Call

_P = ParamSpec("_P")


def _queued(describe: Callable[_P, Call[Any]]) -> Callable[Concatenate["Background", _P], bool]:
    def method(background: "Background", /, *args: _P.args, **kwargs: _P.kwargs) -> bool:
        return background._put(describe(*args, **kwargs))

    method.__name__, method.__doc__ = (
        describe.__name__,
        "Queue it, and return at once. False if it was dropped.",
    )
    return method


class _Count:
    def __set_name__(self, _: type, name: str) -> None:
        self._name = name

    def __get__(self, background: "Background", _: type) -> int:
        return getattr(background._lane(), self._name) if background else 0

    def __set__(self, background: "Background", count: int) -> None:
        setattr(background._lane(), self._name, count)


class Background:
    """A client's `background`. Its methods take what the client's own do, and never wait for the service."""

    feedback = _queued(calls.feedback)
    unit_feedback = _queued(calls.unit_feedback)
    observe = _queued(calls.observe)
    sent, refused, dropped = _Count(), _Count(), _Count()

    def __init__(self, put: Callable[[Call[Any]], bool], lane: Callable[[], Lane]) -> None:
        self._put, self._lane = put, lane

    @property
    def pending(self) -> int:
        return len(self._lane().waiting)
