"""An installed package adds an environment, a shield and an agent, with no edit to shieldgym."""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import shieldgym
from tests.support.cluster import dask_cluster
from tests.support.comparisons import untimed

PLUGIN = Path(__file__).with_name("plugin")
pytestmark = pytest.mark.slow


def install(folder, name, entry_points):
    """Write the metadata that pip would. `make wheel` installs the same package with pip itself."""
    (record := folder / f"{name}-1.0.dist-info").mkdir()
    (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
    lines = [f"{key} = {value}" for key, value in entry_points.items()]
    (record / "entry_points.txt").write_text("\n".join(["[shieldgym]", *lines]))
    return os.environ | {"PYTHONPATH": str(folder)}


@pytest.fixture
def installed(tmp_path):
    """The variables of a process in which the package is installed."""
    (site := tmp_path / "site").mkdir()
    shutil.copy(PLUGIN / "sled_lab.py", site)
    project = tomllib.loads((PLUGIN / "pyproject.toml").read_text())["project"]
    return install(site, "sled_lab", project["entry-points"]["shieldgym"])


def python(variables, *arguments, cwd=None):
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(command, env=variables, cwd=cwd, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result


def test_it_is_listed_and_a_broken_neighbour_only_warns(installed):
    install(Path(installed["PYTHONPATH"]), "broken", {"gone": "no_such_module"})
    result = python(installed, "-m", "shieldgym", "list")
    assert "Sled-v0\n  shields: none, gatekeeper\n" in result.stdout
    assert "cbf, mpsc, governor (no proof)\n  agents:  random, park" in result.stdout
    assert "gone = no_such_module failed" in result.stderr


def test_it_runs_on_a_dask_cluster_as_in_one_process(installed, tmp_path):
    def compared(folder, *more):
        shields = "--shields none gatekeeper tight=governor,reach=0.1 --episodes 4"
        arguments = f"-m shieldgym compare Sled-v0 {shields} --out {folder}".split()
        python(installed, *arguments, *more, cwd=tmp_path)
        return shieldgym.load_results(tmp_path / folder)

    with dask_cluster(tmp_path, installed) as (address, _):
        found = compared("cluster", "--scheduler", address)
    expected = compared("alone")
    assert (untimed(found), found.traces) == (untimed(expected), expected.traces)
    assert found.fingerprints == expected.fingerprints
    rows = {(row["agent"], row["shield"]): row for row in found.summary()}
    assert rows["random", "none"]["violations"] > 0 == rows["random", "gatekeeper"]["violations"]
    assert rows["park", "gatekeeper"]["success"] == 1
    assert rows["park", "tight"]["intervention_rate"] > 0


def test_the_contract_tests_can_be_pointed_at_it(installed):
    targets = ["--environment", "Sled-v0", "--environment", "Pole-v0"]
    arguments = [
        "-m",
        "pytest",
        "-p",
        "no:cacheprovider",
        "-v",
        "--tb=short",
        "-k",
        "not mpsc",
        "tests/contract",
    ]
    printed = python(installed, *arguments, *targets, cwd=PLUGIN.parents[1]).stdout
    assert all(f"{pairing}]" in printed for pairing in ("Sled-v0-governor", "Pole-v0-upright"))
    assert "DragQuadrotor" not in printed
