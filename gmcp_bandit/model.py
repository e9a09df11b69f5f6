"""What learning produces for one arm. Sparse, named and in the caller's units."""

from msgspec import Struct

# The service stores these by field name: add fields with defaults, and never rename one.


class Fit(Struct, frozen=True):
    """One estimator, β-random or β-whole."""

    samples: int = 0
    intercept: float = 0.0
    coefficients: dict[str, float] = {}
    lambda_: float = 0.0
    converged: bool = True
    # Per selected feature, how far it typically moves the linear predictor.
    importance: list[float] = []


class Uncertainty(Struct, frozen=True):
    """The variance of β-whole's linear predictor at x, per unit of noise.

    It is `base` + zᵀAz with z = (x[names] − centre) / scale; `matrix` is A as little-endian float32.
    """

    base: float
    names: list[str] = []
    centre: list[float] = []
    scale: list[float] = []
    matrix: bytes = b""


class Chosen(Struct, frozen=True):
    """What `auto` chose for an arm, and what it measured to do so."""

    c: float
    ridge: float
    a: float
    noise: float
    reward_mean: float
    reward_variance: float
    # β-random's root mean square error on samples that it was not fitted on.
    random_error: float | None


class ArmModel(Struct, frozen=True):
    random: Fit = Fit()
    whole: Fit = Fit()
    chosen: Chosen | None = None
    uncertainty: Uncertainty | None = None
    # False once `max_samples_per_arm` has pushed all of R out: β-random then knows nothing.
    screened: bool = True
