"""The steps that Hypothesis may take, in a file for each feature.

A feature joins with a subclass of `Game` that is listed below, its rules in `reference`, a line in
`checks.py` for what it reports, and an opening that reaches its rare cases.
"""

from tests.model.rules.checks import Checks
from tests.model.rules.deciding import Deciding
from tests.model.rules.operating import Operating
from tests.model.rules.rewarding import Rewarding


class ServiceMachine(Rewarding, Deciding, Operating, Checks):
    pass
