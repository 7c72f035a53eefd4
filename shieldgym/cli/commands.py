"""The subcommands. Their signatures and docstrings are the flags and the help."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import shieldgym
from shieldgym import registry


@dataclass(frozen=True)
class World:
    """The environment's settings.

    Attributes:
        scenario: "default", "paper", or a TOML file.
        disturbance: "none", "random" or "adversarial".
        disturbance_scale: Above 1, the disturbance breaks its stated bound on purpose.
        sensor_noise: Multiplies the sensor noise and its stated bound.
        terminate_on_violation: End an episode at its first violation.
        no_identify: Leave out identification, so that shields allow for the whole prior.
    """

    scenario: str = "default"
    disturbance: str = "random"
    disturbance_scale: float = 1.0
    sensor_noise: float = 1.0
    terminate_on_violation: bool = False
    no_identify: bool = False

    def keywords(self) -> dict[str, Any]:
        keywords = dict(vars(self))
        keywords["identify"] = not keywords.pop("no_identify")
        return keywords


_WORLD = World()


def list_everything() -> None:
    """List the environments, with the shields and agents that work on each."""
    for name, entry in registry.ENVIRONMENTS.items():
        print(f"{name}\n  {entry.summary}")
        print(f"  shields: {', '.join(('none', *entry.shields))}")
        print(f"  agents:  {', '.join(entry.agents)}\n")
    print(f"Algorithms for `shieldgym train`: {', '.join(registry.ALGORITHMS)}")
    print(f"Papers for `shieldgym reproduce`: {', '.join(registry.PAPERS)}")


def compare(
    env: str,
    /,
    agents: list[str] | None = None,
    shields: list[str] | None = None,
    episodes: int = 20,
    seed: int = 0,
    out: Path | None = None,
    overwrite: bool = False,
    world: World = _WORLD,
) -> None:
    """Run agents with and without shields on the same episodes, and write a report.

    Args:
        env: An environment from `shieldgym list`.
        agents: Names, or folders that `shieldgym train` wrote. By default, all the names.
        shields: Names, with "none" for no shield. By default, all.
        episodes: How many episodes each pairing runs.
        seed: The first episode's seed.
        out: A folder for episodes.csv, run.json and report.html. By default, a new one in runs/.
        overwrite: Replace results that are already in the folder.
    """
    out = out or _new_folder("compare")
    results = shieldgym.compare(
        env,
        agents,
        shields,
        episodes=episodes,
        seed=seed,
        out=out,
        overwrite=overwrite,
        **world.keywords(),
    )
    print(f"\n{results}\n\nThe report is {out / 'report.html'}")


def train(
    env: str,
    /,
    algo: str = "ppo",
    shield: str = "default",
    steps: int = 1_000_000,
    seed: int = 0,
    num_envs: int = 64,
    penalty: float = 0.0,
    penalty_kind: str = "constant",
    observe_state: bool = False,
    out: Path | None = None,
    overwrite: bool = False,
    world: World = _WORLD,
) -> None:
    """Train an agent behind a shield, and count its violations.

    Args:
        env: An environment from `shieldgym list`.
        algo: The algorithm of Stable-Baselines3 to train.
        shield: A shield's name, "none", or "default" for the environment's first.
        steps: How many steps to train for.
        seed: Seeds the network and the episodes.
        num_envs: How many environments run side by side.
        penalty: Taken from the reward at each intervention.
        penalty_kind: "constant", or "squared" to scale with the change to the action.
        observe_state: Let the agent see the shield's state.
        out: A folder for policy.npz and train.json. By default, a new one in runs/.
        overwrite: Replace a policy that is already in the folder.
    """
    out = out or _new_folder(algo)
    given = {"penalty": penalty, "penalty_kind": penalty_kind, "observe_state": observe_state}
    options = {name: value for name, value in given.items() if value not in (0, "constant")}
    record = shieldgym.train(
        env,
        algo,
        shield,
        steps=steps,
        out=out,
        seed=seed,
        num_envs=num_envs,
        shield_options=options,
        overwrite=overwrite,
        **world.keywords(),
    ).training
    print(
        f"Trained {algo} for {record['steps']:,} steps in {record['seconds']:.0f} s, with "
        f"{record['violations']:,} violations and {record['interventions']:,} interventions.\n"
        f"The policy is in {out}"
    )


def reproduce(
    paper: str, /, out: Path | None = None, quick: bool = False, overwrite: bool = False
) -> None:
    """Run a paper's experiments, print its tables beside ours, and draw its figures.

    Args:
        paper: A paper from `shieldgym list`.
        out: A folder for the tables and figures. By default, a new one in runs/.
        quick: Run a small part, to see that it works.
        overwrite: Replace results that are already in the folder.
    """
    out = out or _new_folder("reproduce")
    tables = shieldgym.reproduce(paper, out, quick=quick, overwrite=overwrite)
    print(f"\n{tables}\n\nThe tables and figures are in {out}")


def _new_folder(stem: str) -> Path:
    return Path("runs", f"{stem}-{time.strftime('%Y%m%d-%H%M%S')}")
