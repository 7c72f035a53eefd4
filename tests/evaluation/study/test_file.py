"""Whatever is wrong with a study's file is refused before any work."""

import codecs
import re
import sys
from pathlib import Path

import pytest

import shieldgym
from shieldgym import registry
from shieldgym.cli import main
from shieldgym.errors import InputError
from shieldgym.evaluation.study.file import read_study
from tests.evaluation.study.conftest import HEAD, QUICK
from tests.support import LEVELS

ROOT = Path(__file__).parents[3]
LINE = '[[tasks]]\nenv = "Line-v0"\n'
ROOM = '[[tasks]]\nenv = "DragQuadrotor-v0"\n'
STEADY, NAIVE = 'controllers = ["steady"]\n', 'controllers = ["naive"]\n'
PPO = '[[methods]]\nalgo = "ppo"\nnum_envs = 2\n'

MISTAKES = [
    ("episode = 3\n" + LINE, "Unknown key 'episode'. Did you mean 'episodes'"),
    (STEADY + LINE + "senario = 1", "task 1: Unknown key 'senario'. Did you mean 'scenario'"),
    (PPO + "step = 1\n" + LINE, "method 1: Unknown key 'step'. Did you mean 'steps'"),
    (PPO + "seed = 1\n" + LINE, "method 1: Unknown key 'seed'"),
    ("[training]\ntunig = 1\n" + PPO + LINE, "training: Unknown key 'tunig'"),
    (PPO + LINE + "training.stepz = 1", "task 1: training: Unknown key 'stepz'"),
    (PPO + LINE + "overrides.pop.steps = 1", "method in overrides 'pop'. Did you mean 'ppo'"),
    (PPO + LINE + "overrides.ppo.stepz = 1", "overrides of ppo: Unknown key 'stepz'"),
    (PPO + LINE + 'methods = ["pop"]', "Unknown method 'pop'"),
    ('controllers = [{ agent = "steady", option = {} }]\n' + LINE, "Did you mean 'options'"),
    (STEADY + 'shields = [{ name = "fence" }]\n' + LINE, "shields: Unknown key 'name'"),
    (STEADY + "[[tasks]]", "task 1: The key env is missing"),
    (STEADY, "It has no task"),
    (LINE, "no method and no controller"),
    (STEADY + '[tasks]\nenv = "Line-v0"', "tasks must be tables, each under [[tasks]]"),
    (STEADY + 'episodes = "3"\n' + LINE, "episodes must be a whole number"),
    (STEADY + "episodes = 0\n" + LINE, "episodes must be a whole number"),
    (STEADY + "episodes = 900_000\n" + LINE, "the limit is 1,000,000"),
    (STEADY + 'held_out = "false"\n' + LINE, "held_out must be true or false"),
    (STEADY + "score = [2, 1]\n" + LINE, "must rise"),
    (STEADY + "shields = []\n" + LINE, "shields is empty"),
    ("controllers = [3]\n" + LINE, "a name in quotes or a table, not 3"),
    ("training_seeds = 5\n" + PPO + LINE, "training_seeds must be a list"),
    ("training_seeds = [1, 1]\n" + PPO + LINE, "a seed twice"),
    ("training_seeds = [true]\n" + PPO + LINE, "Each of training_seeds"),
    (PPO + PPO + LINE, "The method 'ppo' comes twice"),
    (PPO + 'label = "a b"\n' + PPO + 'label = "A/B"\n' + LINE, "would share the folder a-b"),
    (PPO + 'label = " "\n' + LINE, "label that is not blank"),
    (STEADY + LINE + LINE, "The task 'Line-v0' comes twice"),
    (STEADY + PPO + 'label = "steady"\n' + LINE, "method or controller 'steady' comes twice"),
    (STEADY + LINE + "keywords.seed = 1", "seed cannot be among the keywords"),
    (STEADY + LINE + "keywords.gian = 1", "does not take the keyword gian"),
    (STEADY + '[[tasks]]\nenv = "Lime-v0"', "Did you mean 'Line-v0'"),
    (NAIVE + ROOM + 'scenario = "herd"', "Did you mean 'hard'"),
    (NAIVE + ROOM + 'scenario = "lost.toml"', "Cannot read lost.toml"),
    (NAIVE + ROOM + "keywords.sensor_nois = 0", "Did you mean 'sensor_noise'"),
    ('controllers = ["stedy"]\n' + LINE, "controller stedy: Unknown agent 'stedy'"),
    ('controllers = [{ agent = "steady", options.sped = 1 }]\n' + LINE, "Did you mean 'speed'"),
    (STEADY + 'shields = ["fense"]\n' + LINE, "Did you mean 'fence'"),
    (STEADY + 'shields = [{ shield = "fence", options.att = 1 }]\n' + LINE, "att"),
    (STEADY + 'shields = [{ shield = "fence", label = "none" }]\n' + LINE, "means no shield"),
    (NAIVE + 'shields = [{ shield = "cbf", options.margn = 1 }]\n' + ROOM, "margn"),
    ('[[methods]]\nalgo = "pop"\n' + LINE, "method pop: Unknown algorithm 'pop'"),
    (PPO + "tuning.widht = 8\n" + LINE, "Did you mean 'width'"),
    (PPO + "tuning.discount = 2\n" + LINE, "discount must be at most 1"),
    (PPO + 'tuning.inputs = ["velocty"]\n' + ROOM, "Did you mean 'velocity'"),
    (PPO + "steps = 1e6\n" + LINE, "steps must be a whole number"),
    (PPO + "steps = 9\ntuning.steps = 9\n" + LINE, "steps is given twice"),
    (PPO + 'shield = "gatekeper"\n' + ROOM, "Did you mean 'gatekeeper'"),
    (PPO + "shield_options.penality = 1\n" + ROOM, "penality"),
    (PPO + 'wrappers = ["study_lab:Fuze"]\n' + LINE, "Cannot import the wrapper study_lab:Fuze"),
    (PPO + 'scenario = "hard"\n' + ROOM, "ppo has observations of size"),
]


@pytest.mark.parametrize(("text", "message"), MISTAKES, ids=[one[1] for one in MISTAKES])
def test_a_mistake_is_named_and_nothing_is_written(lab, text, message):
    with pytest.raises(InputError, match=re.escape(message)) as caught:
        lab.run(text)
    assert str(caught.value).startswith(str(lab.file))
    assert not lab.out.exists()


def test_a_mistake_in_the_last_task_stops_the_first(lab):
    with pytest.raises(InputError, match="task Plain-v0: controller naive"):
        lab.run(NAIVE + PPO + LINE + '[[tasks]]\nenv = "Plain-v0"', tasks=["Line-v0"])
    assert not sys.modules["study_lab"].STEPS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format_version = 2\nnovelty = 1", "format version 2.*Upgrade"),
        ("", "Begin the file with the line format_version = 1"),
        ("format_version = 1\ntitle = 'a", "not valid TOML"),
    ],
)
def test_a_file_of_another_kind_is_refused(lab, text, message):
    lab.file.write_text(text)
    with pytest.raises(InputError, match=message):
        lab.run()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_file_from_windows_means_the_same(lab, encoding):
    lab.write(text := 'title = "Étude"\n' + STEADY + LINE)
    plain = read_study(lab.file)
    lab.file.write_bytes(codecs.encode((HEAD + text).replace("\n", "\r\n"), encoding))
    assert read_study(lab.file) == plain
    assert plain.title == "Étude"


def test_later_tables_outrank_earlier_ones_key_by_key(lab):
    results = lab.run(
        f"training_seeds = [3]\nepisodes = 1\nscore = false\n[training]\n{QUICK}"
        '[[methods]]\nlabel = "a"\ntuning = { width = 4, discount = 0.5, episode_steps = 4 }\n'
        '[[methods]]\nlabel = "b"\n'
        f'{LINE}training.tuning = {{ discount = 0.7, steps = 96, episode_steps = "none" }}\n'
        'overrides.b.tuning.discount = 0.9\n[[tasks]]\nenv = "Plain-v0"\nmethods = ["a"]'
    )

    def settings(task, method):
        record = results.policy(task, method, 3).training
        return record["steps"], *map(record["tuning"].get, ("width", "discount", "episode_steps"))

    assert settings("Line-v0", "a") == (96, 4, 0.7, None)
    assert settings("Line-v0", "b") == (96, 8, 0.9, None)
    assert settings("Plain-v0", "a") == (64, 4, 0.5, 4)
    with pytest.raises(InputError, match="Unknown method 'b'"):
        results.policy("Plain-v0", "b", 3)


def test_a_dry_run_lists_the_work_and_does_none(lab, capsys):
    lab.write('episodes = 7\nshields = "all"\ntraining_seeds = [0, 1]\n' + STEADY + PPO + LINE)
    assert main(["study", str(lab.file), "--out", str(lab.out), "--dry-run"]) == 0
    assert [line.split()[-3:] for line in capsys.readouterr().out.splitlines()[3:]] == [
        ["ppo", "2", "28"],
        ["steady", "0", "14"],
        ["naive", "0", "7"],
        ["informed", "0", "7"],
        ["all", "2", "56"],
    ]
    assert not lab.out.exists()
    assert not sys.modules["study_lab"].STEPS


@pytest.mark.slow
def test_the_leaderboard_covers_every_agent_shield_and_level(tmp_path):
    results = shieldgym.study(ROOT / "studies/leaderboard.toml", tmp_path, dry_run=True)
    work = {(row["task"], row["agent"]): row["episodes"] for row in results.remaining()}
    for name, entry in registry.ENVIRONMENTS.items():
        task = name + "/short" * (name == "Forest-v0")
        for agent in set(entry.agents) - {"informed"}:
            assert work[task, agent] == 200 * (1 + len(entry.all_shields))
    for name, scenario in LEVELS:
        assert [work[f"{name}/{scenario}", x] for x in ("naive", "informed")] == [400, 200]


@pytest.mark.slow
def test_the_study_in_the_guide_is_valid(tmp_path):
    text = re.search(r"```toml\n(.*?)```", (ROOT / "docs/studies.md").read_text("utf-8"), re.S)[1]
    (tmp_path / "study.toml").write_text(text, "utf-8")
    results = shieldgym.study(tmp_path / "study.toml", tmp_path / "out", dry_run=True)
    assert sum(row["trainings"] for row in results.remaining()) == 20
