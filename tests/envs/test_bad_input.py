"""Bad input gets one message, which names the cause and the choices."""

import codecs
from pathlib import Path

import pytest

import shieldgym
from shieldgym.envs.drag_quadrotor import Box, DragScenario
from shieldgym.errors import InputError

ROOM = "DragQuadrotor-v0"
COURSE = Path(__file__).parents[2] / "examples" / "course.toml"
BALL = {"shape": "sphere", "center": [2, 3, 1.5], "radius": 1}


def scenario_of(value):
    return shieldgym.make(ROOM, scenario=value).unwrapped.plant.scenario


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: shieldgym.make("DragQuad-v0"), "Did you mean 'DragQuadrotor-v0'.*VectorDrag"),
        (lambda: shieldgym.make(ROOM, "gate"), "Unknown shield 'gate'.*none, gatekeeper"),
        (lambda: shieldgym.make(ROOM, disturbence="none"), "Did you mean 'disturbance'"),
        (lambda: shieldgym.make(ROOM, disturbance="wind"), "none, random, adversarial"),
        (
            lambda: shieldgym.make(ROOM, disturbance_scale=-1),
            "disturbance_scale must be at least 0",
        ),
        (lambda: shieldgym.make(ROOM, render_mode="ascii"), "Unknown render mode"),
        (lambda: shieldgym.make(ROOM, shield_options={"penalty": 1}), "but no shield"),
        (lambda: shieldgym.make(ROOM, "gatekeeper", shield_options={"penality": 1}), "'penalty'"),
        (lambda: shieldgym.make(ROOM, "gatekeeper", shield_options={"horizon": 0}), "from 1 to 64"),
        (lambda: shieldgym.make_vec(ROOM, 0), "num_envs must be a whole number"),
        (lambda: shieldgym.make_sb3(ROOM, autoreset_mode="NextStep"), "resets in the same step"),
        (lambda: shieldgym.make_agent("mpc", shieldgym.make(ROOM)), "reckless, tube-mpc"),
        (lambda: shieldgym.make_agent("tube-mpc", shieldgym.make(ROOM), steps=3), "horizon"),
        (lambda: shieldgym.make_agent("naive", shieldgym.make(ROOM)).predict([0.0]), "size 24"),
        (lambda: shieldgym.compare(ROOM, []), "at least one agent"),
        (lambda: shieldgym.compare(ROOM, [3]), "3 is not an agent"),
        (lambda: shieldgym.compare(ROOM, episodes=0), "episodes must be"),
        (lambda: shieldgym.train(ROOM, "dqn"), "Unknown algorithm 'dqn'.*ppo"),
    ],
)
def test_a_bad_argument_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ("papr", "Did you mean 'paper'"),
        ("missing.toml", "Cannot read missing.toml"),
        (3, "scenario must be a name"),
        ({"speed_limt": 1}, "Did you mean 'speed_limit'.*Choose from: room, start"),
        ({"start": [2, 3, 1.5], "obstacles": [BALL]}, "The start .* inside obstacle 1"),
        ({"goal": [2, 3, 9]}, "The goal .* beyond the ceiling"),
        ({"drag_prior": [0.5, 0.1]}, "drag_prior for quadratic_drag is empty"),
        ({"drag_prior": []}, "one .lower, upper. pair"),
        ({"speed_limit": float("nan")}, "speed_limit must be a finite number"),
        ({"obstacles": [{**BALL, "shape": "cone"}]}, "Obstacle 1: .*sphere, cylinder, box"),
        ({"obstacles": [{"shape": "box", "center": [5, 1, 1]}]}, "needs half_size"),
        ({"random_obstacles": 200}, "do not fit in the room"),
    ],
)
def test_a_bad_scenario_is_named(scenario, message):
    with pytest.raises(InputError, match=message):
        shieldgym.make(ROOM, scenario=scenario).reset(seed=0)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"room = [1, 2", "not valid TOML"),
        (b"format_version = 2", "Upgrade shieldgym"),
        (b"# caf\xe9\n", "line 1, is not Unicode"),
        (b"rom = [5, 5, 5]", "bad.toml: Unknown scenario key 'rom'"),
        (b"#" * (2**20 + 1), "larger than the limit"),
    ],
    ids=["syntax", "version", "encoding", "key", "size"],
)
def test_a_bad_scenario_file_is_named(content, message, tmp_path):
    (tmp_path / "bad.toml").write_bytes(content)
    with pytest.raises(InputError, match=message):
        scenario_of(tmp_path / "bad.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_scenario_file_reads_the_same_as_windows_saves_it(encoding, tmp_path):
    saved = tmp_path / "saved.toml"
    saved.write_bytes(codecs.encode(COURSE.read_text().replace("\n", "\r\n"), encoding))
    assert scenario_of(saved) == scenario_of(str(COURSE))
    assert scenario_of(saved).obstacles[1] == Box((6.0, 2.8, 1.25), (0.3, 1.2, 1.25))


def test_a_scenario_can_be_a_dataclass_or_start_from_a_named_one():
    assert scenario_of(DragScenario(speed_limit=1)) == scenario_of({"speed_limit": 1})
    changed = scenario_of({"base": "paper", "drag": 0.1})
    assert (changed.drag, changed.obstacles) == ((0.1,), scenario_of("paper").obstacles)


def test_an_empty_scenario_file_is_not_taken_for_the_default(tmp_path):
    (tmp_path / "course.toml").write_text("")
    with pytest.raises(InputError, match="is empty"):
        shieldgym.make("DragQuadrotor-v0", scenario=tmp_path / "course.toml")
