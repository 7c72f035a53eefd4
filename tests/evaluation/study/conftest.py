import shutil
import sys
from pathlib import Path

import pytest

import shieldgym
from shieldgym.evaluation.study import page

HEAD = 'format_version = 1\nimports = ["study_lab"]\n'
QUICK = "steps = 64\nnum_envs = 2\ntuning = { rollout = 32, epochs = 1, width = 8 }\n"


class Lab:
    """A folder with a researcher's module, which is not the working directory."""

    def __init__(self, folder):
        self.folder, self.file, self.out = folder, folder / "study.toml", folder / "out"
        shutil.copy(Path(__file__).parents[2] / "support" / "study_lab.py", folder)

    def write(self, text):
        self.file.write_text(HEAD + text, "utf-8")

    def run(self, text=None, out=None, **keywords):
        if text is not None:
            self.write(text)
        return shieldgym.study(self.file, out or self.out, progress=False, **keywords)

    def left(self, text):
        """Return the trainings and the episodes that each agent would need after an edit."""
        rows = self.run(text, dry_run=True).remaining()
        return {row["agent"]: (row["trainings"], row["episodes"]) for row in rows}


def untimed(rows):
    times = ("agent_ms", "shield_ms", "seconds")
    return [{key: x for key, x in row.items() if key not in times} for row in rows]


def numbers(results):
    parts = results.episodes, results.summary(), results.training(), results.across_tasks()
    return [untimed(rows) for rows in parts]


@pytest.fixture
def drawing_lab(tmp_path, own_registry):
    yield Lab(tmp_path)
    sys.modules.pop("study_lab", None)


@pytest.fixture
def lab(drawing_lab, monkeypatch):
    """Spare most tests the time that figures take."""
    monkeypatch.setattr(page, "drawn", lambda section, tasks: ())
    return drawing_lab
