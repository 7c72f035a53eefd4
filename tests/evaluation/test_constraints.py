"""Violations and interventions are told apart by constraint, and the plan view shows its extras."""

import base64
import re

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import shieldgym
from shieldgym.errors import InputError
from shieldgym.evaluation.report import marks, plots
from tests.support import yard
from tests.support.own_parts import Ledge
from tests.support.yard import NAMES, compare


@pytest.fixture(autouse=True)
def registered(own_registry):
    yard.register()


def test_the_counts_match_a_plain_loop():
    results = compare(["naive", "random"], episodes=2)
    bare, shielded, _, dice = results.summary()
    margins = np.array([x["margins"] for k in (0, 1) for x in yard.play("naive", "none", k)[1]])
    crashes, speeding, _ = (margins < 0).sum(axis=0)
    assert 0 < crashes < speeding == bare["violations"]
    assert bare["violations_by_constraint"] == {"speed": speeding, "obstacle": crashes}
    assert bare["unsafe_episodes_by_constraint"] == {"speed": 2, "obstacle": 2}
    reasons = [
        NAMES[x["intervened_for"]] for k in (0, 1) for x in yard.play("naive", "fence", k)[1]
    ]
    assert shielded["interventions_by_constraint"] == {x: reasons.count(x) for x in NAMES[:2]}
    assert shielded["violations_by_constraint"] == bare["interventions_by_constraint"] == {}
    counts = dice["interventions_by_constraint"]
    assert counts["not stated"] > 0
    assert sum(counts.values()) == round(dice["intervention_rate"] * dice["steps"])
    for text in (results.to_markdown(), results.to_latex()):
        assert f"speed: {speeding} in 2/2; obstacle: {crashes} in 2/2" in text
        assert f"not stated: {counts['not stated']}" in text
    assert "obstacle" not in str(results)


class OwnMargins(gym.Wrapper):
    def step(self, action):
        *rest, info = self.env.step(action)
        return *rest, info | {"margins": {"edge": -1.0}, "intervened_for": [3]}


def test_an_environment_without_names_states_none():
    shieldgym.register("Ledge-v0", lambda: OwnMargins(Ledge()), max_episode_steps=9)
    results = shieldgym.compare("Ledge-v0", lambda observation: 5, episodes=1, progress=False)
    (row,) = results.summary()
    assert row["violations_by_constraint"] == {"not stated": row["violations"]} != {}
    assert "by constraint" not in results.to_markdown()


def test_the_counts_are_stored_and_held_to_their_rows(tmp_path, no_figures):
    results, log = compare("naive", out=tmp_path), tmp_path / "episode-constraints.jsonl"
    assert shieldgym.load_results(tmp_path) == results == compare("naive", out=tmp_path)
    log.write_text(re.sub(r'"speed": \d+', '"speed": 999', log.read_text()))
    with pytest.raises(InputError, match="line 1, is damaged: speed has 999 steps"):
        shieldgym.load_results(tmp_path)
    log.write_text(log.read_text().replace('"naive"', '"Naive"'))
    with pytest.raises(InputError, match="has no row for"):
        shieldgym.load_results(tmp_path)
    log.unlink()
    row = shieldgym.load_results(tmp_path).summary()[0]
    assert row["violations_by_constraint"] == {"not stated": row["violations"]}


def test_a_crash_and_a_broken_speed_limit_get_different_marks():
    (trace,) = compare("naive", "none", episodes=1, score=False).traces
    drawn = plots.episode_figure([trace], ["naive"]).axes[0].lines
    places = {x.get_marker(): x.get_xydata().tolist() for x in drawn if x.get_color() == "#c1121f"}
    assert places == {"x": [[4.0, 2.0]], "o": [[1.0, 2.0]]}


def test_a_trace_has_a_few_fans_of_rays_if_there_are_sensors():
    (trace,) = compare("sidestep", "none", episodes=1, score=False).traces
    assert len(trace["rays"]) == 3
    for moment in trace["rays"]:
        starts, ends = np.moveaxis(moment["ends"], 1, 0)
        assert_allclose(starts, [trace["path"][moment["step"]]] * 12, atol=1e-3)
        assert_allclose(np.linalg.norm(ends - starts, axis=1), 1, atol=2e-3)
    assert "rays" not in compare("sidestep", "none", episodes=1, scenario="default").traces[0]


def test_a_mover_is_drawn_where_it_was_at_the_nearest_pass():
    mover = {"radius": 0.3, "from": [2, 0], "to": [2, 4], "period": 8, "phase": np.pi / 2}
    trace = {"period": 1.0, "path": [[x, 3.5] for x in range(5)], "course": {"movers": [mover]}}
    ((robot, centre, _),) = marks.nearest_passes(trace)
    assert_allclose([robot, centre], [[2, 3.5], [2, 4]])  # a quarter period on from halfway


def test_obstacles_that_touch_have_no_seam():
    walls = [[x + 0.5, 2, 0.5, 0.5] for x in range(1, 6)]
    course = {"bounds": [[0, 8], [0, 4]], "goal": [7, 3, 0.2], "discs": [[6.2, 2, 0.5]]}
    canvas = FigureCanvasAgg(figure := Figure())
    plots.draw_course(axes := figure.subplots(), course | {"rectangles": walls})
    canvas.draw()
    (left, row), (right, _) = axes.transData.transform([[1.1, 2], [6.6, 2]]).astype(int)
    strip = np.asarray(canvas.buffer_rgba())[-row, left:right, :3].astype(int)
    assert np.abs(strip - [0xCF, 0xD4, 0xDA]).max() <= 1


def test_a_margin_that_is_always_infinite_is_drawn():
    (trace,) = compare("sidestep", "none", episodes=1, score=False).traces
    trace["margins"] = [np.inf] * len(trace["margins"])
    assert np.isfinite(plots.episode_figure([trace], ["sidestep"]).axes[1].get_ylim()).all()


@pytest.mark.slow
def test_the_report_shows_scores_privilege_and_constraints(tmp_path):
    compare(["naive", "informed"], episodes=1, out=tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for text in ("<th>Score</th>", "informed (privileged)", "obstacle: 1 in 1/1", "sand-coloured"):
        assert text in page
    images = [base64.b64decode(one).decode() for one in re.findall(r"base64,([^\"]+)", page)]
    assert len(images) == 3
    assert all("informed (privileged)" in image for image in images)
    assert all(text in images[1] for text in ("violation: speed", "range sensors", "lane"))
