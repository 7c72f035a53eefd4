import pytest
from hypothesis import settings

import shieldgym

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """The folder of a briefly trained policy."""
    folder = tmp_path_factory.mktemp("training") / "ppo"
    shieldgym.train("DragQuadrotor-v0", steps=8192, num_envs=16, out=folder, progress=False)
    return folder
