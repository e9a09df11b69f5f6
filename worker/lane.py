"""The fits that wait for one thread."""

from collections.abc import Container

from app.store.learning.fits import FitKey
from gmcp_bandit.metric import REWARD

# After the reward's fits have gone first for so long, one of a further metric has a turn.
_PASSED_OVER_SECONDS = 2.0


class Lane:
    def __init__(self) -> None:
        # In order, each with its earliest start.
        self.of_reward: dict[FitKey, float] = {}
        self._further: dict[FitKey, float] = {}
        self._passed_over_at: float | None = None

    def peers(self, key: FitKey) -> dict[FitKey, float]:
        """Those among which it waits."""
        return self.of_reward if key.metric == REWARD else self._further

    def take(self, now: float, busy: Container[FitKey]) -> FitKey | None:
        first, other = (
            next((key for key, start in waiting.items() if start <= now and key not in busy), None)
            for waiting in (self.of_reward, self._further)
        )
        since = now if self._passed_over_at is None else self._passed_over_at
        key = other if other and (first is None or now - since > _PASSED_OVER_SECONDS) else first
        self._passed_over_at = since if other and key != other else None
        if key:
            del self.peers(key)[key]
        return key

    def seconds_to_next(self, now: float) -> float | None:
        starts = (start for waiting in (self.of_reward, self._further) for start in waiting.values())
        return min((start - now for start in starts if start > now), default=None)
