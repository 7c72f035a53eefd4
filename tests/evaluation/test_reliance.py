"""A shielded row shows how the same agent does alone, or says why it cannot."""

from dataclasses import replace

import numpy as np
import pytest

import shieldgym
from shieldgym.evaluation.report import export
from tests.support import yard
from tests.support.own_parts import Ledge, Railing
from tests.support.yard import compare


@pytest.fixture(autouse=True)
def registered(own_registry):
    yard.register()


def returns(agent, shield, seeds=range(4)):
    return np.mean([yard.play(agent, shield, seed, "hard")[0] for seed in seeds])


def score(agent, seeds=range(4)):
    low, high = returns("naive", "fence", seeds), returns("informed", "fence", seeds)
    return (returns(agent, "none", seeds) - low) / (high - low)


def shown(results, row=-1):
    table = results.tables(alone=True)[1]
    return dict(zip(table.headings, table.cells[row], strict=True))


@pytest.mark.slow
def test_every_format_shows_the_score_and_the_unsafe_episodes_alone(tmp_path):
    results = compare(["sidestep", "naive"], {"wall": "fence", "open": None}, out=tmp_path)
    rows = {(row["agent"], row["shield"]): row for row in results.summary()}
    for agent, unsafe in (("sidestep", 0), ("naive", 1)):
        row = rows[agent, "wall"]
        assert any(x["cost"] for x in yard.play(agent, "none", 0)[1]) == unsafe
        assert (row["unshielded_unsafe"], row["unshielded_episodes"]) == (unsafe, 4)
        assert row["unshielded_score"] == pytest.approx(score(agent))
        assert row["unshielded_return"] == pytest.approx(returns(agent, "none"))
        assert rows[agent, "open"]["unshielded_return"] is None
    assert list(shown(results))[2:5] == ["Overridden", "Score alone", "Unsafe alone"]
    cell = f"{score('naive'):.2f}"
    assert f" {cell}  100.0%" in str(results)
    assert f"| {cell} | 100.0% |" in (tmp_path / "tables.md").read_text("utf-8")
    assert rf"& {cell} & 100.0\% &".replace("-", "$-$") in (tmp_path / "tables.tex").read_text(
        "utf-8"
    )
    page = (tmp_path / "report.html").read_text("utf-8")
    assert f'>{cell}</td><td class="warning">100.0%<' in page
    assert results.tables()[1].headings[2:4] == ["Overridden", "Uncertified steps"]


def test_without_a_score_the_return_is_shown():
    cells = shown(compare("naive", score=False))
    assert cells["Return alone"] == f"{returns('naive', 'none'):.1f}"
    assert "Score alone" not in cells


def test_only_episodes_with_the_same_start_count():
    results = compare("sidestep")
    results.episodes[-1] = replace(results.episodes[-1], redrawn_starts=1)
    results.episodes[3] = replace(results.episodes[3], violations=1)
    row = results.summary()[1]
    assert (row["unshielded_episodes"], row["unshielded_unsafe"]) == (3, 0)
    assert row["unshielded_score"] == pytest.approx(score("sidestep", range(3)))
    assert "For sidestep (fence) alone, only 3 of 4 episodes" in str(results)


def test_a_failure_does_not_pass_for_safety():
    results = compare("sidestep")
    results.episodes[0] = replace(results.episodes[0], failure="agent: KeyError")
    assert (shown(results)["Unsafe alone"], "Score alone" in shown(results)) == ("25.0%", False)
    assert "an error ended 1 episode(s), which count as unsafe" in str(results)


def test_each_scale_of_a_sweep_has_its_own():
    results = compare("sidestep", sweep=[2], score=False)
    results.episodes = [
        replace(one, violations=int(one.disturbance_scale == 2)) for one in results.episodes
    ]
    assert [row["unshielded_unsafe"] for row in results.sweep()] == [None, None, 0, 1]


def test_a_note_says_why_the_figures_are_missing():
    results = compare("sidestep", "fence")
    assert "Unsafe alone" not in shown(results)
    assert "without a shield, compare again in a new folder, with none among" in str(results)
    results.training["sidestep"] = {"shield_options": {"observe_state": True}}
    assert "sidestep (fence): it observes the shield's state" in str(results)
    results = compare("sidestep")
    del results.episodes[:4]
    assert "sidestep (fence): the run is unfinished" in str(results)
    assert not compare("sidestep", "none").tables(alone=True)[1].notes


def test_an_environment_without_a_cost_does_not_look_safe():
    shieldgym.register("Ledge-v0", Ledge, max_episode_steps=5)
    results = shieldgym.compare(
        "Ledge-v0", "random", [None, Railing], episodes=2, silent=True, progress=False
    )
    assert shown(results)["Unsafe alone"] == "–"


def test_a_narrow_terminal_gets_every_cell_within_its_width(monkeypatch):
    results = compare({"a rather long name for a policy": "sidestep"})
    wide = str(results)
    assert max(map(len, wide.splitlines())) > 120
    monkeypatch.setenv("COLUMNS", "100")
    monkeypatch.setattr(export.sys.stdout, "isatty", lambda: True)
    narrow = str(results)
    assert max(map(len, narrow.splitlines())) <= 100
    assert set(wide.split()) == set(narrow.split())
