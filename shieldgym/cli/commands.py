"""The subcommands. Their signatures and docstrings are the flags and the help."""

import os
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import shieldgym
from shieldgym import registry
from shieldgym.cli import words
from shieldgym.errors import InputError
from shieldgym.imports import import_users_module, load


@dataclass(frozen=True)
class World:
    """The environment's settings.

    Attributes:
        scenario: One of the environment's, such as "default", "paper", "hard" or "moving", or a
            TOML file.
        disturbance: "none", "random" or "adversarial".
        disturbance_scale: Above 1, the disturbance breaks its stated bound on purpose.
        sensor_noise: Multiplies the sensor noise and its stated bound.
        terminate_on_violation: End an episode at its first violation.
        held_out: If layouts come from a pool, use a second one that shares none with it.
        no_identify: Leave out identification, so that shields allow for the whole prior.
        wrappers: Gymnasium wrappers to put outside the shield, each as module:attribute.
        keywords: Keywords for your own environment, such as gravity=9.81.
    """

    scenario: str = "default"
    disturbance: str = "random"
    disturbance_scale: float = 1.0
    sensor_noise: float = 1.0
    terminate_on_violation: bool = False
    no_identify: bool = False
    wrappers: tuple[str, ...] = ()
    keywords: tuple[str, ...] = ()
    held_out: bool = False

    def arguments(self) -> dict[str, Any]:
        """Leave out the defaults, since a user's environment need not take these keywords."""
        given = {key: x for key, x in vars(self).items() if x != getattr(World, key)}
        own = dict(map(words.setting, given.pop("keywords", ())))
        return {**own, "identify": not given.pop("no_identify", False), **given}


_WORLD = World()


def _either(flag: str, on: bool, off: bool) -> bool | None:
    """Read a pair of flags. With neither, the choice is left open."""
    if on and off:
        raise InputError(f"Give --{flag} or --no-{flag}, not both.")
    return on if on or off else None


def list_everything(modules: tuple[str, ...] = (), /) -> None:
    """List the environments, with the shields and agents that work on each.

    Args:
        modules: Modules to import first, which register environments or shields of your own.
    """
    from shieldgym.factory.agents import declares_privilege

    registry.load_plugins()
    for module in modules:
        import_users_module(module.partition(":")[0], f"the module {module}")
    for name, entry in registry.ENVIRONMENTS.items():
        print(f"{name}\n  {entry.summary}" if entry.summary else name)
        print(f"  shields: {', '.join((registry.NO_SHIELD, *entry.shields))}")
        if entry.filters:
            print(f"           {', '.join(entry.filters)} (no proof)")
        agents = [key + " (privileged)" * declares_privilege(x) for key, x in entry.agents.items()]
        print(f"  agents:  {', '.join(agents)}\n")
    print(f"Algorithms for `shieldgym train`: {', '.join(registry.ALGORITHMS)}")
    print(f"Papers for `shieldgym reproduce`: {', '.join(registry.PAPERS)}")


def compare(
    env: str,
    /,
    agents: list[str] | None = None,
    shields: list[str] | None = None,
    episodes: int = 20,
    seed: int = 0,
    sweep: tuple[float, ...] = (),
    jobs: int = 1,
    scheduler: str | None = None,
    out: Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    world: World = _WORLD,
    score: bool = False,
    no_score: bool = False,
) -> None:
    """Run agents with and without shields on the same episodes, and write a report.

    Args:
        env: An environment from `shieldgym list`, or module:Name for one that a module registers.
        agents: Names, folders that `shieldgym train` wrote, Stable-Baselines3 .zip files (which
            run pickle), or module:callable. By default, the environment's own.
        shields: Names or module:attribute, with "none" for no shield. Each may have a label and
            options, as in wide=cbf,margin=0.05. By default, "none" and the certified ones.
        episodes: How many episodes each pairing runs.
        seed: The first episode's seed.
        sweep: Further scales of the disturbance at which to run everything, such as 2 4 8.
        jobs: How many processes run episodes.
        scheduler: The address or the file of a Dask scheduler, whose workers then run the episodes.
        out: A folder for episodes.csv, run.json and report.html. By default, a new one in runs/.
            If it holds a run with the same settings, only the missing episodes run.
        resume: Keep the folder's episodes even if an agent or a package seems to have changed,
            or if it was begun with fewer episodes. Those that failed run again.
        overwrite: Discard results that are already in the folder.
        score: Scale returns from naive (0) to informed (1), and run those two if need be. This is
            the default on a scenario with a time limit.
        no_score: Leave out the scores.
    """
    if out is None and not resume:
        out = new_place("compare")
        print(f"Writing to {out}. If this run stops, add --out {out} to resume it.", flush=True)
    results = shieldgym.compare(
        env,
        agents,
        None if shields is None else words.labelled_shields(shields),
        episodes=episodes,
        seed=seed,
        sweep=sweep,
        score=_either("score", score, no_score),
        jobs=jobs,
        scheduler=scheduler,
        out=out,
        resume=resume,
        overwrite=overwrite,
        **world.arguments(),
    )
    print(f"\n{results}\n\nThe report is {Path(out or '', 'report.html')}")


def train(
    env: str,
    /,
    algo: str = "ppo",
    shield: str = "default",
    steps: int | None = None,
    seed: int = 0,
    num_envs: int | None = None,
    tuning: tuple[str, ...] = (),
    penalty: float = 0.0,
    penalty_kind: str = "constant",
    observe_state: bool = False,
    out: Path | None = None,
    overwrite: bool = False,
    world: World = _WORLD,
    recipe: str | None = None,
) -> None:
    """Train an agent behind a shield, and count its violations.

    Args:
        env: An environment from `shieldgym list`, or module:Name for one that a module registers.
        algo: "ppo", "sac", or a baseline without a shield: "ppo-pid", "sac-lagrangian",
            "ppo-penalty" or "ppo-lagrangian".
        shield: A name, module:attribute or "none", with any options as in cbf,margin=0.05. By
            default the environment's first certified one, and none for a baseline.
        steps: How many steps to train for. By default, the number tuned for the environment.
        seed: Seeds the network and the episodes.
        num_envs: How many environments run side by side. Likewise.
        tuning: Other settings, such as width=128 inputs=velocity,goal_offset.
        penalty: Taken from the reward at each intervention.
        penalty_kind: "constant", or "squared" to scale with the change to the action.
        observe_state: Let the agent see the shield's state.
        out: A folder for the policy and its checkpoint, by default a new one in runs/. A run that
            was stopped goes on from there.
        overwrite: Replace a policy that is already in the folder.
        recipe: "teach" teaches the policy to do without its shield, and "plain" lets it lean on
            it. By default, that of the folder's checkpoint, or else the algorithm's own.
    """
    out = out or new_place(algo)
    given = {"penalty": penalty, "penalty_kind": penalty_kind, "observe_state": observe_state}
    options = {name: value for name, value in given.items() if value not in (0, "constant")}
    record = shieldgym.train(
        env,
        algo,
        words.shield(shield),
        steps=steps,
        out=out,
        seed=seed,
        num_envs=num_envs,
        tuning=words.tuning(tuning),
        shield_options=options,
        overwrite=overwrite,
        recipe=recipe,
        **world.arguments(),
    ).training
    unproven = record["shield"] != registry.NO_SHIELD and not record["has_proof"]
    redrawn = record["redrawn_starts"]
    violations = f"{record['violations']:,} violations and " * record["has_cost"]
    print(
        f"Trained {algo} for {record['steps']:,} steps in {record['seconds']:.0f} s, with "
        f"{violations}{record['interventions']:,} interventions.\n"
        + "The environment gives no cost, so violations were not counted.\n" * (not violations)
        + f"Starts refused and drawn again: {redrawn:,}.\n" * (redrawn > 0)
        + f"The shield {record['shield']} has no proof.\n" * unproven
        + f"The policy is in {out}"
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
    out = out or new_place("reproduce")
    tables = shieldgym.reproduce(paper, out, quick=quick, overwrite=overwrite)
    print(f"\n{tables}\n\nThe tables and figures are in {out}")


def fit_flights(
    out: Path,
    scenario: str = "default",
    flights: int = 24,
    points: int = 20,
    seed: int = 0,
    overwrite: bool = False,
) -> None:
    """Collect flights in Forest-v0, and fit gp-nmpc's residual model to them.

    Args:
        out: The file for the model, such as residual.npz.
        scenario: One of Forest-v0's, or a TOML file.
        flights: How many random trajectories of 40 to 60 m to fly.
        points: How many inducing points each axis has.
        seed: The first flight's seed.
        overwrite: Replace the file if it exists.
    """
    nominal, augmented = load("shieldgym.evaluation.reproductions.forest_flights:refit")(**locals())
    print(
        f"On two more flights the RMSE falls from {nominal:.4f} to {augmented:.4f} m/s.\n"
        f"The model is in {out}"
    )


def new_place(stem: str) -> Path:
    """The process's id keeps apart commands that begin in the same second."""
    return Path("runs", f"{stem}-{time.strftime('%Y%m%d-%H%M%S')}-{os.getpid()}")
