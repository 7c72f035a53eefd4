import gc
import sys

import gymnasium
import pytest
from hypothesis import settings

import shieldgym
from shieldgym import registry

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--environment",
        action="append",
        help="Run only the portable contract tests, on this registered environment or module:Name.",
    )


def pytest_collection_finish():
    """Spare the garbage collector the imported modules, and most of the compiler's objects."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture
def own_registry():
    """Forget afterwards whatever a test registers or imports from its working directory."""
    tables = registry.ENVIRONMENTS, registry.SHIELDS, gymnasium.registry
    saved, path = [dict(table) for table in tables], list(sys.path)
    yield
    for table, content in zip(tables, saved, strict=True):
        table.clear()
        table.update(content)
    sys.path[:] = path


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """The folder of a briefly trained policy."""
    folder = tmp_path_factory.mktemp("training") / "ppo"
    shieldgym.train("DragQuadrotor-v0", steps=8192, num_envs=16, out=folder, progress=False)
    return folder
