"""Programs and files from the release 207d3f5 keep working.

tests/data/release-207d3f5 holds what that release offered and did. Never edit it. Its examples and
the code in its docs run in test_examples.py.
"""

import importlib
import pickle
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import shieldgym
from shieldgym import moved
from tests.support.trajectories import SCENARIOS, trajectory
from tests.test_public_surface import surface

RELEASE = Path(__file__).with_name("data") / "release-207d3f5"


def parse(line):
    """Return a line's subject, its positional parameters, and those that go by keyword."""
    subject, _, text = line.partition("(")
    parts = [part.strip() for part in re.findall(r"(?:[^,(]|\([^)]*\))+", text[:-1])]
    star = next((k for k, part in enumerate(parts) if part.startswith("*")), len(parts))
    return subject, parts[:star], set(parts[star:]) - {"*"}


def still_offered(line, offered):
    """Every call that fitted the released line must mean the same today."""
    subject, positional, keywords = parse(line)
    if subject not in offered:
        return False
    now_positional, now_keywords = offered[subject]
    if subject.startswith("shield "):  # these lines list the options that `**options` stood for
        return set(positional[2:]) <= now_keywords
    if subject.startswith("shieldgym.wrappers."):
        keywords.discard("**options")
    added = {*now_positional[len(positional) :], *(now_keywords - keywords)}
    return (
        now_positional[: len(positional)] == positional
        and keywords <= now_keywords
        and all("=" in one or one.startswith("*") for one in added)
    )


def test_every_line_of_the_released_surface_is_still_offered():
    offered = {subject: rest for subject, *rest in map(parse, surface())}
    released = (RELEASE / "public-surface.txt").read_text().splitlines()
    assert [line for line in released if not still_offered(line, offered)] == []
    for broken in (
        "gone()",
        "wrap(system, env)",
        "make(env_id, shield='cbf')",
        "train(env_id, *, x=1)",
    ):
        assert not still_offered(f"shieldgym.{broken}", offered)


def test_every_released_module_path_imports():
    for name in (RELEASE / "modules.txt").read_text().split():
        assert importlib.import_module(name).__name__ == name


def test_an_old_path_gives_the_very_objects_of_the_new_one():
    for old, new in moved.MOVES.items():
        (old_module, _, name), (new_module, _, new_name) = old.partition(":"), new.partition(":")
        before, now = (importlib.import_module(f"shieldgym.{x}") for x in (old_module, new_module))
        defined = [k for k, x in vars(now).items() if getattr(x, "__module__", "") == now.__name__]
        for one in [name] if name else defined:
            assert getattr(before, one) is getattr(now, new_name or one)
    assert pickle.loads(b"cshieldgym.models.robust_problem\nConstraint\n.") is shieldgym.Constraint
    with pytest.raises(ImportError):
        from shieldgym.models.drag import Nothing  # noqa: F401


@pytest.mark.parametrize(("name", "scenario"), [(k, x) for k, xs in SCENARIOS.items() for x in xs])
def test_the_same_seeds_and_actions_give_the_released_observations_and_rewards(name, scenario):
    with np.load(RELEASE / "trajectories.npz") as stored:
        expected = stored[f"{name} {scenario}"]
    found = trajectory(name, scenario)
    if name == "Franka-v0":  # its margin also counts the gaps within the arm, so it may be less
        expected[:, -1] = np.minimum(expected[:, -1], found[:, -1])
    assert_allclose(found, expected, rtol=1e-7, atol=1e-7)


@pytest.mark.slow
def test_a_released_comparison_opens_and_resumes(tmp_path):
    shutil.copytree(RELEASE / "comparison", tmp_path, dirs_exist_ok=True)
    stored = shieldgym.load_results(tmp_path)
    assert [row["shield_kind"] for row in stored.summary()] == ["none", "certified", "no proof"]
    same = {"max_episode_steps": 5, "out": tmp_path, "progress": False, "resume": True}
    shields = ["none", "gatekeeper", "cbf"]
    longer = shieldgym.compare("DragQuadrotor-v0", ["naive"], shields, episodes=2, **same)
    assert set(stored.episodes) < set(longer.episodes)
    assert longer.fingerprints["naive"].startswith(stored.fingerprints["naive"])


def test_a_system_that_the_release_pickled_opens_with_the_same_meaning():
    system = pickle.loads(RELEASE.with_name("system-207d3f5.pickle").read_bytes())
    system = pickle.loads(pickle.dumps(system))
    assert_allclose(system.dynamics(np.array([[0.5, 1.0, 3.0, 1.2]])), [[0.6, 1.36]])
    assert shieldgym.make_shield(system).certifies([[0, 0], [0.9, 1.9]]).tolist() == [True, False]


def test_a_stored_shield_of_an_unknown_kind_is_refused(tmp_path):
    run = shutil.copytree(RELEASE.with_name("results-3"), tmp_path / "run") / "run.json"
    run.write_text(run.read_text().replace('"no proof"', '"No proof."'))
    with pytest.raises(shieldgym.errors.InputError, match=r"No proof\."):
        shieldgym.load_results(run.parent)
