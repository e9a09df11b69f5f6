"""The manual's rules as a slow and plain program, and state machines that play it beside the product."""

import pytest

pytest.register_assert_rewrite("tests.model.openings", "tests.model.reference", "tests.model.rules")
