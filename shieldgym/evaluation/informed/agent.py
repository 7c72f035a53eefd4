"""What the privileged reference agents share."""

from typing import Any

from shieldgym.controllers.agent import Agent
from shieldgym.envs.core.base import PlantOwner
from shieldgym.errors import InputError
from shieldgym.wrappers import stack


class InformedAgent(Agent):
    """An agent that is given the whole layout and the true parameters, and so is no fair rival.

    It knows neither the coming disturbances nor the sensors' errors, and its shield knows no more
    than any other agent's.

    Args:
        env: A built-in environment, single or batched, with any wrappers.

    Attributes:
        privileged: Reports label an agent whose class has this, and leave it out of the ranking.
        plant: The true system.
    """

    privileged = True

    def __init__(self, env: Any) -> None:
        host = stack.host_of(env, "informed")
        if not isinstance(host, PlantOwner):
            raise InputError(f"informed reads a plant's truth, and {type(host).__name__} has none.")
        super().__init__(host.problem)
        self.plant: Any = host.plant
