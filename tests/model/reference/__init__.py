"""What the manual says that an experiment does. Nothing here imports the product.

Where the product draws by lot, the reference is told the outcome and checks that it was allowed.
"""

from tests.model.reference.allocation import Allocation
from tests.model.reference.feedback import Feedback
from tests.model.reference.totals import Totals


class Reference(Totals, Allocation, Feedback):
    pass
