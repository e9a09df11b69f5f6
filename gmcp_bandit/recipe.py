"""Every tuned number of `auto`, by mechanism. docs/algorithm.md has the equations that they stand in.

None or a neutral value switches a mechanism off, which is how `benchmarks.ablation` measures it. Bounds
on cost and numerical tolerances are not tuned, and stand beside their code.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple


class GridPoint(NamedTuple):
    """λ = c·σ·√(2 log d / n), and a ridge worth `ridge` samples.

    A light point stands for a reward that is nearly a function of many covariates.
    """

    c: float
    ridge: float
    is_light: bool = False


@dataclass(frozen=True)
class Penalties:
    """An arm's 2sWL, and the choice of its penalty."""

    # c stays above 0, so that models stay sparse. Stored cross-validations hold an error per point, so
    # a change here needs a migration that deletes them.
    grid: tuple[GridPoint, ...] = (
        GridPoint(1.1, 0.1),
        GridPoint(0.7, 0.3),
        GridPoint(0.4, 2.0),
        GridPoint(0.15, 8.0),
        GridPoint(0.025, 20.0),
        GridPoint(0.025, 70.0),
        GridPoint(0.025, 5.0, is_light=True),
        GridPoint(0.01, 1.0, is_light=True),
    )
    # Where the features leave more of the variance than this, a light point could only win by luck.
    most_left_for_light: float = 0.98
    # An arm that succeeds more often than this tries both light points, whatever the heavy ones show. Only
    # a light fit foresees its few failures, and to lose that fit would cost many more.
    sure: float = 0.75
    # The held-out log-likelihood, for each of at most so many features, by which a sparse point must win.
    # An arm's samples come from where it is played, so they understate the effects at its borders.
    handicap: float = 0.2
    most_handicapped: int = 100
    # The points with at least this c are the sparse ones.
    sparse: float = 0.1
    # In the choice, all other arms together count for at most this many.
    votes_of_others: float = 4
    # In samples. On a log scale, a spared feature whose few users never clicked would get a vast effect.
    least_ridge: float = 2.0


@dataclass(frozen=True)
class Support:
    """What the other arms, and the shared effects, say of the features that matter to an arm."""

    # Before any evidence, so many features are expected to matter to most arms, and to one arm alone.
    expected_shared: float = 3
    expected_private: float = 0.3
    # The chance that a feature which matters to most arms does to a given one.
    prevalence: float = 0.7
    # A feature that surely matters is spared this share of its penalty. Where the arms agree on what
    # matters, every other feature pays up to the second share more.
    relief: float = 0.9
    surcharge: float = 0.6
    # The shared effects count as few while they are under one in so many features. The fewer they are,
    # the more of the relief they get.
    few_shared: float = 3.0
    # And they get all of it only if one arm's samples would show them, with this mean z².
    visible: float = 1.0
    # Whether a feature has the same unit in every arm.
    pooled_scales: bool = True


@dataclass(frozen=True)
class AverageUserPrior:
    """Under a light penalty: for the average user, an arm earns about what random play does."""

    # So many of an arm's first samples are as good as random draws.
    uninformed: int = 3
    # The least variance of an arm's linear predictor at the average user, over the noise.
    spread: float = 3.0
    most_samples: int = 16


@dataclass(frozen=True)
class SharedEffects:
    """The priors of the shared model's terms, and which terms are kept."""

    # The variance that all terms of a kind are first expected to add, in units: those on the user or a
    # slot; and those that tell arms apart, as do the arms' levels.
    expected: float = 1.0
    expected_of_arms: float = 0.4
    # The most that they may come to add. Where the reward is a function of them, there would be no end.
    most: float = 12.0
    # How many terms' worth of trust a term has in its group, and a level in the above. A group has
    # half of that in its kind, and a kind in the above.
    trust: float = 2.0
    # Among the terms that 2sWL passed over, one on a single feature is worth so many products.
    main_effect_worth: float = 16
    # A term is kept if it is so many standard errors from zero. Those on users alone show in every arm.
    kept: float = 0.7
    kept_for_users: float = 2.5
    # Arms with features count as coming and going if so many began in the newer half of the samples.
    newcomers: float = 4


@dataclass(frozen=True)
class Rules:
    """The search for curves, thresholds and covariates that act together."""

    # The variance of a rule's coefficient that is first expected, in units.
    size: float = 2.0
    # With k rules found, a search among m counts as one among m/(1 + k) to a power: the first figure, plus
    # the second times the share that the rules explain.
    discount: float = 1.3
    growth: float = 2.0
    # A sharp condition has more ways to fit noise than a gradual one, and must gain so much more in z².
    sharp: float = 3.0
    # The chance that a rule matters to an arm for which it was not found. Else it is `Support.prevalence`.
    elsewhere: float = 0.3
    # A bold search is made too where the linear terms explain more than this share of a yes-or-no reward.
    bold_from: float = 0.25
    # Whether rules are also searched for as if just one arm were right for each user.
    implied: bool = True


@dataclass(frozen=True)
class Misspecification:
    """What the terms miss, and must not be taken for a movement or a change."""

    # Of the variance of the arms' own effects, times their share of it and the noise.
    factor: float = 1.5
    # A movement with less than this share of it changes few choices, and is more likely a sign of it. A
    # rise needs far more, as an arm that finds its users shows one too. Effects on users that add less
    # only stand in for own terms that are missing.
    negligible: float = 0.5
    negligible_rise: float = 3.0


@dataclass(frozen=True)
class Movement:
    """How the levels wander and jump."""

    # The most variance, in units, that a level may gain over all the samples.
    fastest: float = 20.0
    # The log odds against any wandering. Beyond the second figure per sample, they grow.
    against_wandering: float = 2.5
    fast: float = 1e-4
    # The chance that a level jumped at all; the variance of a jump, in units; the least chance that counts.
    jump_chance: float = 0.02
    jump_variance: float = 2.0
    suspicion: float = 0.1
    # Jumps within these log odds of the likeliest are allowed for together with it.
    as_likely: float = 1.5


@dataclass(frozen=True)
class ChangePoints:
    # The log Bayes factor that it takes. Forgetting for no reason is dear.
    convincing: float = 14.0
    # The most that one residual counts for, in standard deviations.
    farthest: float = 3.0


@dataclass(frozen=True)
class Purchases:
    """Rare rewards of varied size are learned as the amount to be expected of them."""

    # With fewer of equal weight than this, the amounts say too little about each other to be pooled.
    fewest: float = 8
    # Their least coefficient of variation.
    least_variation: float = 0.3
    # Amounts are expected to differ less than chances do: this is their unit, on the log scale.
    unit: float = 0.05


@dataclass(frozen=True)
class Optimism:
    """The weights of the variances whose root is added to the linear predictor."""

    level: float = 2.0
    # Of what may soon be gone: an arm's drift, and the level of an arm without a fit of its own.
    passing: float = 1.5
    # The limit of a level's weight among very many rivals. The probes make up for it in the long run.
    level_among_rivals: float = 1.8
    # Whether the doubt is divided among the arms where the same one is best for everyone.
    rivals: bool = True
    shared_terms: float = 0.4
    # How fast that weight grows for a value of an arm's feature that is passed over, such as a topic.
    values: float = 8.0
    # Whether a value that has no term is doubted as the others were, before any sample.
    new_values: bool = True
    slopes: float = 2.6
    # That of the slopes is divided by their number, but at least by this. Much more would lock an arm out
    # of the users with whom it began unluckily.
    fewest_slopes: int = 16
    # The prior variance of the slope of a feature that nobody selected, per root of the ridge; and the
    # most for any under a light penalty. Doubting every feature in full would explore for too long.
    unselected_variance: float = 0.003
    light_variance: float = 0.5
    # Whether, on a log scale, the bound follows the likelihood and not a normal law.
    skewed: bool = True
    # Whether a level has Student's tails, since a few rewards can agree by chance.
    heavy_tails: bool = True
    # An arm's noise starts from the variance of all rewards, which is worth this many samples.
    noise_prior: float = 3
    # A pending decision counts for so many samples, as most arms that are tried will disappoint.
    pending: float = 3.0


@dataclass(frozen=True)
class RandomDraws:
    """The paper's t0 and h, and the probes. Optimism does most of the exploring."""

    t0_per_arm: float = 0.15
    # h/2, in errors of β-random.
    screen_width: float = 4
    # The share of the decisions that go to starved arms, in case one has recovered; and from when on.
    probes: float = 0.004
    probes_from: int = 2_000


@dataclass(frozen=True)
class Quota:
    """How many samples of one unit count, so that a robot cannot outvote the people."""

    # At once: so many, and so many times what the average other unit has.
    burst: float = 10
    times_average: float = 3
    # Beyond that, this share of all samples.
    share: float = 0.001


@dataclass(frozen=True)
class Steering:
    """The guardrails' prices."""

    # How much of a charged metric's optimism counts.
    doubt: float = 1.0
    # Candidates whose worths differ by this share of what is at stake in their charges are chosen by lot.
    softness: float = 0.05
    # A debt is repaid over this share of the decisions so far, and so many more.
    horizon: float = 1.0
    least_horizon: float = 1_200
    # What exceeds two standard deviations of the total is repaid so many times again as fast.
    urgency: float = 2.0
    # To that end a price rises to at most so many times that which just keeps the limit.
    surcharge: float = 2.0
    # In standard deviations of the total: the slack that may be saved; and the debt that is put down to
    # chance, up to a share of the limit.
    credit: float = 1.0
    tolerance: float = 0.25
    most_tolerated: float = 0.025
    # Whether the models are corrected by what really happened; by what is beyond so many standard errors;
    # and against so many decisions' worth of belief that they are right.
    calibrated: bool = True
    chance: float = 0.5
    prior: float = 150
    # How many samples of an arm all arms together stand for, in what its reward carries.
    arm_prior: float = 10
    # The trust in a metric's own model. None follows how well it has foreseen the values.
    trust: float | None = None


@dataclass(frozen=True)
class Recipe:
    penalties: Penalties = Penalties()
    support: Support = Support()
    average_user: AverageUserPrior | None = AverageUserPrior()
    effects: SharedEffects = SharedEffects()
    rules: Rules | None = Rules()
    misspecification: Misspecification = Misspecification()
    movement: Movement = Movement()
    change_points: ChangePoints | None = ChangePoints()
    purchases: Purchases | None = Purchases()
    optimism: Optimism = Optimism()
    draws: RandomDraws = RandomDraws()
    quota: Quota | None = Quota()
    steering: Steering = Steering()
    # The share of the typical curvature in each sample's, so that a saturated mean is not unknown for ever.
    curvature_floor: float = 0.13

    @property
    def of_further_metrics(self) -> "Recipe":
        """That a harm seldom happens does not show that an arm is played where it is right."""
        rules = self.rules and replace(self.rules, implied=False)
        return replace(self, rules=rules, penalties=replace(self.penalties, sure=1))


RECIPE = Recipe()
