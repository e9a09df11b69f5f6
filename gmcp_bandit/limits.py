"""Bounds on what one experiment or one request may hold."""

from gmcp_bandit.errors import quoted

# Squares and their sums over millions of samples stay far from overflow.
MAX_MAGNITUDE = 1e18
MAX_NESTING = 8
# Of a value that is only logged.
MAX_IGNORED_NESTING = 500
MAX_FEATURES_PER_REQUEST = 100_000
MAX_FEATURE_NAME_LENGTH = 1_000
# Of all features of a user, or of a list of arms. A name is repeated for each item under it.
MAX_CHARACTERS_IN_NAMES = 32_000_000
MAX_NAME_LENGTH = 200
MAX_UNIT_LENGTH = 1_000
# Registered in one experiment, and also offered in one request.
MAX_ARMS = 2_000
MAX_FEATURES_PER_ARM = 1_000
MAX_PAYLOAD_BYTES, MAX_PAYLOAD_NESTING = 16 << 10, 50
MAX_TYPED_COVARIATES = 10_000
MAX_SLOTS = 100
MAX_REWARD_LINKS = 10
# Besides the reward; and with those that were removed, which keep their samples.
MAX_METRICS, MAX_METRICS_EVER = 20, 200
# Of an experiment; and the conditions in one's `where`.
MAX_GUARDRAILS, MAX_CONDITIONS = 10, 8
MAX_REASON_LENGTH = 1_000
MAX_REWARDS_PER_DECISION, MAX_CORRECTIONS_PER_DECISION = 1_000, 2_000
# For so long after its window has closed, a decision takes a reward that was earned within it.
AMENDABLE_DAYS = 30
# For so long a client may upload a decision, and the feedback that has overtaken it is kept.
UPLOAD_DAYS = 7
# For so long after a run of an incremental export, the next can go on from it.
CURSOR_DAYS = 35


def text_problem(text: str) -> str | None:
    """Say why `text` cannot be stored as text, if it cannot."""
    if "\0" in text:
        return "holds a NUL character; remove it"
    if not text.isascii():
        try:
            text.encode()
        except UnicodeEncodeError:
            return "holds a lone surrogate; send valid Unicode"
    return None


def number_problem(value: float) -> str | None:
    """Say why `value` cannot be learned from, if it cannot."""
    if -MAX_MAGNITUDE <= value <= MAX_MAGNITUDE:
        return None
    shown = "the number" if isinstance(value, int) else quoted(float(value))
    return f"{shown} is not a finite number within ±{MAX_MAGNITUDE:g}; rescale it or leave it out"


def needs_auto(field: str) -> str:
    return f'{field}: the paper\'s algorithm knows only registered arms, one at a time; use "tuning": "auto"'
