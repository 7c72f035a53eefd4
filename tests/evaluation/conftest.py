import pytest

from shieldgym.evaluation.report import page


@pytest.fixture
def no_figures(monkeypatch):
    """Spare the tests of a folder's other files the time that its report takes."""
    monkeypatch.setattr(page, "render_report", lambda results, tables: "")
