"""A stream's covariates as a matrix, for the baselines.

They are given what no online policy has: the mean and spread of each feature over the whole stream.
"""

import numpy as np
from scipy import sparse

from app.lab.simulation.scenarios import Stream
from gmcp_bandit.data.features import encode
from gmcp_bandit.data.samples import Sample, SampleSet
from gmcp_bandit.glm.design import Compressed, Dense, Design, Sparse


def standardised(stream: Stream, most: int | None = None) -> Design:
    """Continuous features standardised, indicators as they are. Of named ones, the `most` commonest."""
    samples = SampleSet(len(stream))
    samples.extend([Sample(encode(covariates), 0.0, False) for covariates in stream.covariates])
    data = samples.data().users
    if isinstance(data.design, Dense):
        x = data.design.array
        return Dense((x - x.mean(0)) / np.where(x.std(0) > 0, x.std(0), 1))
    starts, positions, values = data.design.data
    x = sparse.csr_array((values, positions.astype(np.int64), starts), shape=data.design.shape).tocsc()
    x = x[:, np.sort(np.argsort(-data.moments.counts, kind="stable")[:most])]
    # A missing value stays at zero, which is then the mean.
    for start, stop in zip(x.indptr[:-1], x.indptr[1:], strict=True):
        column = x.data[start:stop]
        if not np.isin(column, (0, 1)).all():
            column[:] = (column - column.mean()) / (column.std() or 1)
    rows = x.tocsr()
    return Sparse(
        Compressed(rows.indptr.astype(np.int64), rows.indices.astype(np.uint32), rows.data), x.shape[1]
    )


def row_of(
    design: Design, t: int
) -> tuple[slice | np.typing.NDArray[np.uint32], np.typing.NDArray[np.float64]]:
    """Where row t is not zero, and its values there."""
    if isinstance(design, Dense):
        return slice(0, design.shape[1]), design.array[t]
    starts, positions, values = design.data
    return positions[starts[t] : starts[t + 1]], values[starts[t] : starts[t + 1]]
