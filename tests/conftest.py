"""What holds for every test."""

import signal

import pytest

from vecssa.estimators.planning.rival import left_out


@pytest.fixture(scope="session", autouse=True)
def _ctrl_c_interrupts():
    """A shell starts a job in the background with Ctrl-C ignored, and tests that press it would wait for ever."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session", autouse=True)
def _samplers_only():
    """The tests' models are small, so the planner would solve most of them, and its samplers would go untested."""
    with left_out():
        yield


@pytest.fixture
def solver_in_plans():
    """For tests of what users get: the planner may choose the master equation."""
    with left_out(False):
        yield
