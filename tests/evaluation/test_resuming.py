"""Nothing is lost: to a kill, to another run in the same folder, or to an agent's error."""

import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import shieldgym
from shieldgym.claims import claimed
from shieldgym.errors import FailedEpisodeWarning, InputError
from tests.support.comparisons import SHORT, Dice, Mortal, compare, untimed


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


class Constant:
    def __init__(self, push):
        self.push = push

    def predict(self, observation, **keywords):
        return np.full(3, self.push), None


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    compare({"push": Constant(0.1)}, "none", episodes=1, out=folder, **SHORT)
    return folder


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_episodes(tmp_path):
    out = tmp_path / "out"
    program = (
        "from tests.support.comparisons import *\n"
        f"compare({{'naive': 'naive', 'dice': Mortal({str(tmp_path)!r}, 2, 1)}}, episodes=4, "
        f"out={str(out)!r}, **{SHORT})"
    )
    killed = subprocess.run([sys.executable, "-c", program], cwd=Path(__file__).parents[2])
    assert killed.returncode == -signal.SIGKILL
    for name, torn in (("episodes.csv", b"DragQuadrotor-v0,\xc3"), ("traces.jsonl", b'{"age')):
        (out / name).write_bytes((out / name).read_bytes() + torn)
    before = shieldgym.load_results(out)
    assert (len(before.episodes), before.complete) == (10, False)

    agents = {"naive": "naive", "dice": Mortal(tmp_path, 2, 1)}
    resumed = compare(agents, episodes=4, out=out, **SHORT)
    whole = compare({"naive": "naive", "dice": Dice()}, episodes=4, **SHORT)
    assert (untimed(resumed), resumed.traces) == (untimed(whole), whole.traces)
    assert set(before.episodes) < set(resumed.episodes)  # their times too: none ran again
    assert shieldgym.load_results(out) == resumed


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed was 0, and is 1"),
        ({"seed": 1, "resume": True}, "seed was 0, and is 1"),
        ({"scenario": {"speed_limit": 2.0}}, "speed_limit was 2.5, and is 2.0"),
        ({"sweep": [2]}, "sweep was"),
        ({"agents": ["naive"]}, "agents was"),
        ({"agents": {"push": "naive"}}, "push has changed"),
        ({"agents": {"push": Constant(0.2)}}, "push has changed.*--resume"),
        ({"episodes": 3}, "episodes was 1, and is 3.*--resume"),
    ],
)
def test_a_folder_with_other_settings_is_left_alone(finished, change, message):
    before = contents(finished)
    same = {"agents": {"push": Constant(0.1)}, "shields": "none", "episodes": 1, **SHORT}
    with pytest.raises(InputError, match=message):
        compare(**{**same, **change}, out=finished)
    assert contents(finished) == before


@pytest.mark.slow
def test_a_run_is_extended_or_replaced_on_request(finished, tmp_path):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    first = shieldgym.load_results(tmp_path).episodes
    longer = compare({"push": Constant(0.1)}, "none", out=tmp_path, resume=True, **SHORT)
    assert (longer.episodes[:1], longer.complete, len(longer.episodes)) == (first, True, 2)
    other = compare("naive", "none", episodes=1, out=tmp_path, overwrite=True, **SHORT)
    assert shieldgym.load_results(tmp_path) == other


@pytest.mark.parametrize("name", ["episodes.csv", "run.json", "report.html"])
def test_files_of_other_origin_are_left_alone(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        compare("naive", out=tmp_path)
    assert contents(tmp_path) == {name: b"mine"}


def test_an_edited_row_is_not_taken_for_a_finished_episode(finished, tmp_path):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    table = tmp_path / "episodes.csv"
    table.write_text(table.read_text().replace("push,none,0", "push,none,7"))
    with pytest.raises(InputError, match="a row of another run"):
        compare({"push": Constant(0.1)}, "none", episodes=1, out=tmp_path, **SHORT)


def test_two_runs_cannot_share_a_folder(tmp_path):
    with claimed(tmp_path, ["run.json"], False), pytest.raises(InputError, match="Another run"):
        compare("naive", out=tmp_path, overwrite=True)


@pytest.mark.slow
def test_an_error_fails_its_episode_and_no_other(tmp_path):
    class Flaky(Dice):
        def set_random_seed(self, seed):
            self.seed, self.steps = seed, 0

        def predict(self, observation, **keywords):
            self.steps += 1
            if (self.seed, self.steps) == (1, 6):
                raise KeyError("<lost>,\n=1")
            return (np.full(3, np.nan), None) if self.seed == 2 else super().predict(observation)

    with pytest.warns(FailedEpisodeWarning, match="2 of 4 episodes failed.*KeyError"):
        results = compare({"dice": Flaky()}, "gatekeeper", episodes=4, out=tmp_path, **SHORT)
    sound = untimed(compare({"dice": Dice()}, "gatekeeper", episodes=4, **SHORT))
    first, raised, refused, last = untimed(results)
    assert [first, last] == sound[::3]
    assert (raised.steps, raised.success, raised.failure[:15]) == (5, 0, "agent: KeyError")
    assert (refused.steps, refused.failure[:17]) == (0, "step: ActionError")
    (row,) = results.summary()
    assert (row["failures"], row["return"]) == (2, (first.return_ + last.return_) / 2)
    assert "2/4" in str(results)
    assert "in predict" in (tmp_path / "failures.log").read_text()
    assert shieldgym.load_results(tmp_path) == results

    mended = compare({"dice": Dice()}, "gatekeeper", episodes=4, out=tmp_path, resume=True, **SHORT)
    assert (untimed(mended), len(mended.traces)) == (sound, 3)
    assert mended.episodes[::3] == results.episodes[::3]


@pytest.mark.slow
def test_an_agent_that_always_fails_still_gets_a_report(tmp_path):
    with pytest.warns(FailedEpisodeWarning):
        results = compare({"text": Constant("up")}, episodes=1, sweep=[2], out=tmp_path)
    assert [row["return"] for row in results.summary()] == [None, None]
    assert "Failed episodes" in (tmp_path / "report.html").read_text()


def test_the_global_generators_are_put_back():
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    compare([Dice()], "none", episodes=1, **SHORT)
    assert (np.random.get_state()[1] == before).all()  # noqa: NPY002


def test_a_table_with_a_users_own_column_is_kept_when_the_run_goes_on(finished, tmp_path):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    header, row = (tmp_path / "episodes.csv").read_text().splitlines()
    (tmp_path / "episodes.csv").write_text(edited := f"{header},notes\n{row},odd one\n")
    with pytest.warns(UserWarning, match=r"added columns \['notes'\]"):
        compare({"push": Constant(0.1)}, "none", episodes=1, out=tmp_path, **SHORT)
    assert [copy.read_text() for copy in tmp_path.glob("episodes-edited-*.csv")] == [edited]
