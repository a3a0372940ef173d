"""The tests' models are small, so the planner would solve most of them, and its samplers would go untested."""

import pytest

from vecssa.estimators.planning.rival import left_out


@pytest.fixture(scope="session", autouse=True)
def _samplers_only():
    with left_out():
        yield


@pytest.fixture
def solver_in_plans():
    """For tests of what users get: the planner may choose the master equation."""
    with left_out(False):
        yield
