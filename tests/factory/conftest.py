import gymnasium as gym
import pytest

import shieldgym
from tests.plugin import sled_lab
from tests.support.own_parts import Ledge


@pytest.fixture(scope="session")
def sled_system():
    """One for all tests, so that its tube is compiled once."""
    return sled_lab.describe()


@pytest.fixture(autouse=True)
def registered(own_registry, sled_system):
    agents = {"park": sled_lab.park}
    shieldgym.register(
        "Sled-v0", sled_lab.Sled, system=sled_system, agents=agents, max_episode_steps=40
    )
    shieldgym.register("Ledge-v0", Ledge, max_episode_steps=20)
    shieldgym.register("Swing-v0", lambda **keywords: gym.make("Pendulum-v1", **keywords))
