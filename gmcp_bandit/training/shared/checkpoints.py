"""When the shared effects are fitted anew and rules are searched for, and on which samples."""

from gmcp_bandit.data.samples import SampleSet

_GROWTH = 0.12
# Rules are searched for at every so-manyth checkpoint; twice as often while samples are few, and it is cheap.
SEARCH_EVERY, _FEW = 4, 1_000


def checkpoint_sizes(samples: SampleSet) -> tuple[int, int]:
    """How many samples had been seen at the last checkpoint, and at the last search."""
    seen, size, searched, count = samples.seen, 0, 0, 0
    # Once the set is full, checkpoints come at a steady pace.
    longest = max(1, int(_GROWTH * samples.capacity))
    if len(samples) < min(seen, samples.capacity):
        longest = 1 << max(0, int(_GROWTH * len(samples)).bit_length() - 1)
    while (step := max(1, int(size * _GROWTH))) < longest:
        if size + step > seen:
            return size, searched
        size, count = size + step, count + 1
        if count % (SEARCH_EVERY // 2 if size < _FEW else SEARCH_EVERY) == 0:
            searched = size
    return seen - (seen - size) % longest, seen - (seen - size) % (SEARCH_EVERY * longest)


def rows_up_to(samples: SampleSet, size: int, most: int, checkpoints: int) -> tuple[int, int]:
    """The newest of the first `size` samples: as many as are sure to be kept for so many checkpoints."""
    stop = max(1, len(samples) - (samples.seen - size))
    return max(0, stop - max(1, min(most, int(samples.capacity * (1 - checkpoints * _GROWTH))))), stop
