"""Every way of naming an agent."""

import pickle
import subprocess
import sys

import gymnasium as gym
import pytest
from stable_baselines3 import A2C, PPO, SAC, TD3
from stable_baselines3.common.vec_env import VecNormalize

import shieldgym
from shieldgym.errors import InputError
from shieldgym.factory.agents import open_agent

ROOM = "DragQuadrotor-v0"


def returns(agents, name=ROOM, **keywords):
    keywords = {"episodes": 1, "max_episode_steps": 20, "progress": False, **keywords}
    return [one.return_ for one in shieldgym.compare(name, agents, "none", **keywords).episodes]


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [PPO, A2C, SAC, TD3])
def test_an_archive_acts_as_its_model_did_with_the_normalisation_beside_it(algorithm, tmp_path):
    envs = VecNormalize(shieldgym.make_sb3(ROOM, 4))
    envs.reset()
    model, path = algorithm("MlpPolicy", envs, device="cpu", seed=0), tmp_path / "mine.zip"
    model.save(path)
    (raw,) = returns([path])
    envs.save(tmp_path / "vecnormalize.pkl")
    copy = pickle.loads(pickle.dumps(open_agent(str(path))))
    live, opened, copied = returns([model, path, copy])
    assert live == opened == copied != raw


def test_a_module_in_the_working_directory_gives_an_agent(tmp_path, monkeypatch):
    code = "import shieldgym\nnumber = 3\ndef make(env): return shieldgym.make_agent('naive', env)"
    (tmp_path / "my_pilots.py").write_text(code)
    monkeypatch.chdir(tmp_path)
    mine, naive = returns(["my_pilots:make", "naive"])
    assert mine == naive
    for name, message in [
        ("my_pilots:mak", "Cannot import the agent my_pilots:mak"),
        ("no_pilots:make", "No module named 'no_pilots'"),
        ("my_pilots:number", "neither an agent nor a factory"),
    ]:
        with pytest.raises(InputError, match=message):
            returns([name])


@pytest.mark.slow
def test_a_policy_whose_spaces_do_not_fit_is_refused_by_name(trained, tmp_path):
    with pytest.raises(InputError, match=rf"mine has observations of size 24.*trained on {ROOM}"):
        returns({"mine": trained}, "Terrain-v0")
    PPO("MlpPolicy", gym.make("Pendulum-v1"), device="cpu").save(tmp_path / "swing.zip")
    with pytest.raises(InputError, match="swing has observations of size 3"):
        returns([tmp_path / "swing.zip"])
    narrow = shieldgym.load_policy(trained)
    narrow.deviation = narrow.deviation[:2]
    with pytest.raises(InputError, match="narrow has actions of size 2"):
        returns({"narrow": narrow})


@pytest.mark.parametrize("content", [None, b"", b"PK\x05\x06" + bytes(18)])
def test_a_missing_or_damaged_archive_is_named(content, tmp_path):
    if content is not None:
        (tmp_path / "bad.zip").write_bytes(content)
    with pytest.raises(InputError, match=r"bad\.zip"):
        returns([tmp_path / "bad.zip"])


@pytest.mark.slow
def test_the_shipped_policy_is_compared_without_torch():
    code = f"""
import sys
sys.modules["torch"] = sys.modules["stable_baselines3"] = None
import shieldgym
results = shieldgym.compare({ROOM!r}, "ppo", "gatekeeper", episodes=1, progress=False)
print(results.episodes[0].success)"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "1\n"
