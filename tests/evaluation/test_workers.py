"""Processes and clusters give the episodes that one job gives, even when a worker dies."""

import socket
import threading

import pytest

import shieldgym
from shieldgym.cli import main
from shieldgym.errors import ClusterError, FailedEpisodeWarning, InputError
from shieldgym.evaluation.results import Results
from shieldgym.evaluation.workers import cluster
from tests.support.cluster import dask_cluster
from tests.support.comparisons import ROOM, SHORT, Dice, Mortal, compare, untimed


@pytest.mark.slow
def test_two_jobs_give_the_episodes_of_one(trained):
    def push(time, state):
        return [0.05, 0.0, 0.0]

    agents = {
        "random": "random",
        "policy": trained,
        "dice": Dice(),
        "made": lambda env: shieldgym.make_agent("naive", env),
    }
    keywords = {"episodes": 6, "sweep": [3], "disturbance": push, **SHORT}
    one, two = compare(agents, **keywords), compare(agents, jobs=2, **keywords)
    assert len(set(untimed(one))) == 96
    assert (untimed(two), two.traces) == (untimed(one), one.traces)


@pytest.mark.slow
def test_an_episode_that_kills_its_process_fails_alone(tmp_path):
    keywords = {"shields": "gatekeeper", "episodes": 12, **SHORT}
    with pytest.warns(FailedEpisodeWarning, match="1 of 12.*seed 5, in process: it died"):
        found = untimed(compare({"dice": Mortal(tmp_path, 5, 99)}, jobs=2, **keywords))
    expected = untimed(compare({"dice": Dice()}, **keywords))
    assert found[:5] + found[6:] == expected[:5] + expected[6:]


def test_an_agent_that_cannot_travel_is_refused_by_name():
    agent = Dice()
    agent.lock = threading.Lock()
    with pytest.raises(InputError, match="locked cannot be sent to other processes"):
        compare({"locked": agent}, jobs=2)


@pytest.mark.slow
def test_a_fatal_episode_costs_a_cluster_two_workers_and_the_last_loss_is_reported(
    tmp_path, monkeypatch
):
    keywords = {"episodes": 12, **SHORT}
    expected = compare({"naive": "naive", "dice": Dice()}, "gatekeeper", **keywords)
    with dask_cluster(tmp_path, workers=3) as (address, (_, *workers)):
        agents = {"naive": "naive", "dice": Mortal(tmp_path, 6, 99)}
        with pytest.warns(FailedEpisodeWarning, match="1 of 24.*seed 6, in process: it died"):
            found = compare(agents, "gatekeeper", scheduler=address, **keywords)
        assert sorted(worker.poll() is None for worker in workers) == [False, False, True]
        signed = {int(path.name.rpartition("-")[2]) for path in tmp_path.glob("ran-*")}
        assert signed == {worker.pid for worker in workers}
        assert set(untimed(expected)) - set(untimed(found)) == {untimed(expected)[18]}
        assert found.traces == expected.traces

        monkeypatch.setattr(cluster, "PATIENCE_SECONDS", 0)
        monkeypatch.setattr(Results, "write", lambda *arguments: None)  # the report takes long
        with pytest.raises(ClusterError, match="no workers left"):
            compare(agents, "gatekeeper", scheduler=address, out=tmp_path / "out", **keywords)
    assert len(shieldgym.load_results(tmp_path / "out").episodes) >= 2


@pytest.mark.slow
def test_a_scheduler_that_is_not_there_is_named(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.5)
    with socket.socket() as silent:  # bound, so that the port is ours, and not listening
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        assert main(["compare", ROOM, "--scheduler", address, "--out", str(tmp_path)]) == 2
    assert f"Cannot reach a Dask scheduler at {address}" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
