"""What `analyse` returns."""

from typing import Any

from gmcp_bandit.analysis.presenting import page
from gmcp_bandit.analysis.presenting.results import Results


class Analysis(Results):
    def to_dict(self) -> dict[str, Any]:
        return self.model_dump(mode="json")

    def to_html(self) -> str:
        """One page that needs no other file, and runs no script."""
        return page.document(self)

    def _repr_html_(self) -> str:
        return page.article(self)
