"""`shieldgym render`. Its signature and docstring are the flags and the help."""

from pathlib import Path

import shieldgym
from shieldgym.cli import words
from shieldgym.cli.commands import World, new_place
from shieldgym.errors import check_integer

_WORLD = World()


def render(
    env: str,
    /,
    agent: str = "naive",
    shield: str = "default",
    out: Path | None = None,
    episodes: int = 1,
    seed: int = 0,
    max_episode_steps: int | None = None,
    speed: float = 1.0,
    size: tuple[int, int] = (640, 480),
    zoom: float = 1.0,
    orbit: float = 0.0,
    tilt: float = 0.0,
    no_tube: bool = False,
    no_trail: bool = False,
    no_panel: bool = False,
    overwrite: bool = False,
    world: World = _WORLD,
) -> None:
    """Film an agent, with the shield's tube and its interventions drawn in the scene.

    Args:
        env: An environment from `shieldgym list`, or module:Name for one that a module registers.
        agent: A name, a folder that `shieldgym train` wrote, a .zip, or module:callable. Where
            there is no "naive", that stands for the environment's first own agent.
        shield: A name, module:attribute, "none", or "default" for the environment's first certified
            one. Options follow it, as in cbf,margin=0.05.
        out: An .mp4 or .gif file. By default, a new MP4 in runs/.
        episodes: How many episodes to film, one after another.
        seed: The first episode's seed.
        max_episode_steps: Where episodes are cut short. By default, at the environment's limit.
        speed: Seconds of the episode in one second of the clip.
        size: The width and the height in pixels.
        zoom: Above 1, the camera is nearer.
        orbit: Degrees by which the camera goes round to the right.
        tilt: Degrees by which the camera rises.
        no_tube: Leave out the committed tube.
        no_trail: Leave out the path, with its interventions and violations.
        no_panel: Leave out the text and the gauges.
        overwrite: Replace the file if it exists.
    """
    layers = {"tube": not no_tube, "trail": not no_trail, "panel": not no_panel}
    keywords = world.arguments()
    if max_episode_steps is not None:
        keywords["max_episode_steps"] = check_integer("max_episode_steps", max_episode_steps, low=1)
    clip = shieldgym.render(
        env,
        agent,
        words.shield(shield),
        out=out or new_place("render").with_suffix(".mp4"),
        episodes=episodes,
        seed=seed,
        speed=speed,
        drawing={"size": size, "zoom": zoom, "orbit": orbit, "tilt": tilt, **layers},
        overwrite=overwrite,
        **keywords,
    )
    print(clip)
