import pytest


@pytest.fixture
def short_exit(monkeypatch):
    """Have the bridge give up soon, in a test of an exit that must fail."""
    for name in ("EXIT_SECONDS", "RETRY_SECONDS", "REPORT_SECONDS"):
        monkeypatch.setattr(f"msmpc.drivers.leaving.{name}", 0.2)


@pytest.fixture
def patient_exit(monkeypatch):
    """Have the bridge wait as long as it takes, in a test of an exit that must succeed."""
    monkeypatch.setattr("msmpc.drivers.leaving.EXIT_SECONDS", 60.0)
