import subprocess
import sys

import pytest

import shieldgym
from shieldgym import registry
from shieldgym.cli import main

ROOM = "DragQuadrotor-v0"


def test_list_names_everything(capsys):
    assert main(["list"]) == 0
    printed = capsys.readouterr().out
    for name, entry in registry.ENVIRONMENTS.items():
        assert all(
            word in printed for word in (name, *entry.agents, *entry.shields, *entry.filters)
        )


@pytest.mark.slow
def test_train_and_then_compare(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(f"train {ROOM} --algo ppo --steps 100 --penalty 0.1 --out ppo".split()) == 0
    assert "with 0 violations" in capsys.readouterr().out
    flags = (
        "--shields none gatekeeper --episodes 1 --seed 4 --scenario paper --disturbance adversarial"
    )
    assert (
        main(f"compare {ROOM} --agents ./ppo naive {flags} --no-identify --out result".split()) == 0
    )
    results = shieldgym.load_results("result")
    assert str(results) in capsys.readouterr().out
    assert results.training["ppo"]["shield_options"] == {"penalty": 0.1}
    assert results.settings["keywords"]["disturbance"] == "adversarial"
    assert (results.settings["identify"], len(results.episodes)) == (False, 4)
    with pytest.warns(UserWarning, match=r"For your folder, write \./ppo"):
        shieldgym.compare(ROOM, "ppo", "none", episodes=1, seed=10_000, progress=False)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("compare Drag-v0", "Choose from: DragQuadrotor-v0"),
        (f"compare {ROOM} --agents nave", "Did you mean 'naive'"),
        (f"compare {ROOM} --agents runs/none", "Cannot read runs/none"),
        (f"compare {ROOM} --shields cage", "none, gatekeeper"),
        (f"compare {ROOM} --scenario typo.toml", "Did you mean 'speed_limit'"),
        (f"compare {ROOM} --episodes -3", "episodes must be"),
        (f"compare {ROOM} --agents naive --sensor-noise 500", "cannot be certified"),
        (f"compare {ROOM} --out typo.toml/x", "Cannot create the folder"),
        (f"train {ROOM} --algo dqn", "Choose from: ppo"),
        (f"train {ROOM} --shield none --penalty 1", "but no shield"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(arguments, message, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "typo.toml").write_text("speed_limt = 2")
    assert main(arguments.split()) == 2
    assert message in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize(
    "arguments", [["compare", "Nothing-v0"], ["compare", ROOM, "--epsodes", "3"], []]
)
def test_the_process_exits_with_2_and_no_traceback(arguments, tmp_path):
    command = [sys.executable, "-m", "shieldgym", *arguments]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 2
    assert "Traceback" not in result.stderr
