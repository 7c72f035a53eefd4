"""A study's numbers, worked out again from its episodes.csv."""

import csv
import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import shieldgym
from shieldgym.errors import FailedEpisodeWarning
from tests.evaluation.study.conftest import QUICK, numbers

LABEL = "=R&D_1 <b>|$x^2$ 5% é"
TWO_TASKS = f"""
title = "<script>"
training_seeds = [0, 1, 2, 3, 4]
episodes = 4
controllers = ["steady", "informed"]
shields = "all"
[[methods]]
label = "{LABEL}"
{QUICK.replace("epochs = 1", "epochs = 1, learning_rate = 0.1")}
[[tasks]]
env = "Line-v0"
[[tasks]]
env = "Line-v0"
label = "<i>Line_2"
keywords.gain = 3
score = [-6, 6]
"""
LINE = '[[tasks]]\nenv = "Line-v0"\n'


def row_of(rows, **wanted):
    (row,) = (row for row in rows if wanted.items() <= row.items())
    return row


def test_the_report_of_two_tasks(drawing_lab):
    results, out = drawing_lab.run(TWO_TASKS), drawing_lab.out
    with open(out / "episodes.csv", newline="", encoding="utf-8") as file:
        table = list(csv.DictReader(file))

    def column(name, task, shield="none"):
        wanted = {"task": task, "method": f"'{LABEL}", "shield": shield}
        rows = [row for row in table if wanted.items() <= row.items()]
        assert [row["training_seed"] for row in rows] == list("00001111222233334444")
        return np.reshape([float(row[name]) for row in rows], (5, 4))

    def iqm(*parts, axis=-1):
        return stats.trim_mean(np.concatenate(parts, axis=axis), 0.25, axis=axis)

    def interval(*parts):
        options = {"method": "percentile", "random_state": np.random.default_rng(0)}
        found = stats.bootstrap(parts, iqm, **options).confidence_interval
        return pytest.approx(found, abs=0.05 * np.ptp(found))

    returns = column("return", "Line-v0").mean(axis=1)
    alone = row_of(results.summary(), task="Line-v0", agent=LABEL, shield="none")
    assert iqm(returns) != pytest.approx(returns.mean())
    assert alone["return"] == pytest.approx(iqm(returns))
    assert alone["return_interval"] == interval(returns)
    assert alone["score"] == pytest.approx(iqm(returns) / 8)  # standing earns 0, and rushing 8
    assert alone["unsafe_episodes"] == (column("violations", "Line-v0") > 0).sum() > 0
    assert alone["success"] == column("success", "Line-v0").mean()
    fenced = row_of(results.summary(), task="Line-v0", agent=LABEL, shield="fence")
    assert (fenced["unsafe"], fenced["unsafe_alone"]) == (0, alone["unsafe"])
    assert fenced["score_alone"] == alone["score"]
    overridden = column("interventions", "Line-v0", "fence").sum() / (20 * 8)
    assert fenced["intervention_rate"] == pytest.approx(overridden)
    counts = [results.policy("Line-v0", LABEL, k).training["violations"] for k in range(5)]
    training = row_of(results.training(), task="Line-v0")
    assert (training["violations"], training["most_violations"]) == (np.mean(counts), max(counts))

    scores = returns / 8, (column("return", "<i>Line_2").mean(axis=1) + 6) / 12
    across = row_of(results.across_tasks(), agent=LABEL, shield="none")
    assert across["score"] == pytest.approx(iqm(*scores))
    assert across["score_interval"] == interval(*scores)
    steady = row_of(results.across_tasks(), agent="steady", shield="none")
    assert (steady["score"], steady["score_interval"]) == ((2 / 8 + 12 / 12) / 2, None)

    assert all(path.name.isascii() for path in out.rglob("*"))
    page = (out / "report.html").read_text("utf-8")
    assert page.count("<img") == 9
    assert not re.search("<script>|<b>|<i>|http", page)
    latex = re.sub(r"(?m)^%.*", "", (out / "tables.tex").read_text("utf-8"))
    assert r"=R\&D\_1 \textless{}b\textgreater{}\textbar{}\$x\textasciicircum{}2\$ 5\%" in latex
    assert not re.search(r"(?<!\\)[%_#^<>|]", latex)
    for columns, body in re.findall(r"\\begin{tabular}{(\w+)}(.*?)\\end", latex, re.S):
        lines = [line for line in body.splitlines() if line.endswith(r"\\")]
        assert {line.count(" & ") for line in lines} == {len(columns) - 1}
    assert "## \\<i\\>Line\\_2\n" in (out / "tables.md").read_text("utf-8")


def test_a_moved_folder_gives_its_report_again_without_the_file(lab):
    results = lab.run(
        f'training_seeds = [0]\ncontrollers = "all"\n[[methods]]\nalgo = "ppo"\n{QUICK}'
        f"{LINE}episodes = 2"
    )
    moved, tables = lab.folder / "moved", (lab.out / "tables.md").read_text("utf-8")
    shutil.move(lab.out, moved)
    for name in ("tables.md", "episodes.csv"):
        (moved / name).unlink()
    lab.file.unlink()
    (loaded := shieldgym.load_study(moved)).write_report()
    assert numbers(loaded) == numbers(results)
    assert (moved / "tables.md").read_text("utf-8") == tables
    assert {row["agent"] for row in loaded.summary()} == {"ppo", "random", "naive", "steady"}

    (page := lab.folder / "page.md").write_text("# Title\n\nWords.\n\n## Old\n\n| old |\n")
    runpy.run_path(Path(__file__).parents[3] / "benchmarks/leaderboard.py")["main"](moved, page)
    assert page.read_text("utf-8") == f"# Title\n\nWords.\n\n{tables}"


def test_what_is_not_known_is_not_shown_as_zero(drawing_lab):
    results = drawing_lab.run(
        'training_seeds = [0, 1]\nepisodes = 2\ncontrollers = "steady"\n[[methods]]\nalgo = "ppo"\n'
        f'{QUICK}[[tasks]]\nenv = "Plain-v0"\nkeywords.silent = true'
    )
    row = row_of(results.summary(), agent="ppo")
    unknown = ("unsafe", "success", "score", "return_interval", "training_violations")
    assert [row[key] for key in unknown] == [None] * 5
    assert not results.across_tasks()
    text = results.to_markdown()
    assert "| steady | none | – | 2.0 | 2.0 to 2.0 | – | – | – | – |" in text
    assert "Plain-v0 has no naive and no informed agent" in text
    assert "Fewer than 3 training seeds give no interval" in text


def test_a_method_is_tested_with_its_wrappers_but_not_on_its_shaped_reward(lab):
    wrappers = {"stack": "stacked", "class": "Doubled", "hidden": "doubled", "told": "doubled"}
    methods = (
        f'[[methods]]\nlabel = "{k}"\nwrappers = ["study_lab:{x}"]\n' for k, x in wrappers.items()
    )
    results = lab.run(
        f"training_seeds = [0]\nepisodes = 2\n[training]\n{QUICK}{''.join(methods)}"
        f"evaluation_wrappers = []\n{LINE}"
    )
    rows = {row["agent"]: row for row in results.summary()}
    assert results.policy("Line-v0", "stack", 0).observation_size == 2
    assert rows["hidden"]["return"] == 2 * rows["class"]["return"] == 2 * rows["told"]["return"]
    assert [label for label, row in rows.items() if row["score"] is None] == ["hidden"]
    assert "may have changed the rewards or the episodes of hidden (none)" in str(results)


def test_failed_episodes_are_shown_and_give_no_score(drawing_lab):
    (drawing_lab.folder / "frail_agent.py").write_text(
        "class Frail:\n    def predict(self, *given, **named):\n        raise OSError('no')\n"
        "agent = Frail()"
    )
    with pytest.warns(FailedEpisodeWarning, match="2 training.*OSError: no"):
        results = drawing_lab.run(
            f'episodes = 2\ncontrollers = ["frail_agent:agent", "steady"]\n{LINE}'
        )
    assert [(x["failures"], x["score"]) for x in results.summary()] == [(0, 0.25), (2, None)]
    assert "Failed episodes" in results.to_markdown()
    assert [row["episodes"] for row in results.remaining()] == [2]


def test_different_default_shields_share_a_row_across_tasks(lab):
    tasks = (f'[[tasks]]\nenv = "{name}-v0"\n' for name in ("DragQuadrotor", "Unicycle"))
    text = "".join(f"{task}keywords.max_episode_steps = 3\n" for task in tasks)
    results = lab.run(f'episodes = 1\nscore = [0, 1]\ncontrollers = "naive"\n{text}')
    assert {row["shield"] for row in results.summary()} == {"none", "gatekeeper", "nrto"}
    assert [row["shield"] for row in results.across_tasks()] in (
        ["default", "none"],
        ["none", "default"],
    )
