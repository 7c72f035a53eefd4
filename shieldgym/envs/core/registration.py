"""Telling Gymnasium about the environments, without importing any of them."""

import gymnasium

from shieldgym.registry import ENVIRONMENTS, NAMESPACE


def register_with_gymnasium() -> None:
    """Give every environment its `shieldgym/<name>` id."""
    for name, entry in ENVIRONMENTS.items():
        gymnasium.register(
            f"{NAMESPACE}/{name}",
            entry_point=entry.entry_point,
            vector_entry_point=entry.vector_entry_point,
            max_episode_steps=entry.max_episode_steps,
            # The environments enforce their own order, and the tests run the full checker.
            order_enforce=False,
            disable_env_checker=True,
        )
