"""Compare the gatekeeper with the barrier filter and the predictive filter on DragQuadrotor-v0.

    python benchmarks/filters.py                    # both parts
    python benchmarks/filters.py safety             # violations, interventions, return and time
    python benchmarks/filters.py speed              # the time of a decision, in a minute or two
    python benchmarks/filters.py speed --compiled   # also mpsc compiled to C, which needs gcc

The rows for cbfpy need `pip install "cbfpy[elastiqp]"`, which brings JAX. Nothing else uses it, so
a virtual environment of its own is a good place. Without it those rows are left out.

`speed` records flights, and replays their measurements and proposals to each contestant in turn.
First all get the gatekeeper's flights. A shield works hardest at its own boundary, so then each
gets those that were flown behind its own kind. It takes processor time on one core, around the
decision alone. Figures are medians over five rounds, with the range of the ratios.
"""

import argparse
import contextlib
import importlib.util
import os
import tempfile
import time
from typing import NamedTuple
from unittest import mock

import numpy as np

import shieldgym
from shieldgym.shields.filters import calls

NAME, AGENTS = "DragQuadrotor-v0", ("random", "naive", "reckless")
SHIELDS = ("gatekeeper", "cbf", "mpsc")
BATCH, STEPS, SINGLES, ROUNDS = 256, 120, 9, 5
COUNTS = (1, BATCH)


class Moment(NamedTuple):
    """What a shield is given at one step, and the environments whose episodes begin there."""

    measurements: np.ndarray
    sets: np.ndarray
    bounds: np.ndarray
    obstacles: np.ndarray
    proposals: np.ndarray
    starts: np.ndarray

    def only(self, index):
        rows = (part[index : index + 1].copy() for part in self[:-1])
        return Moment(*rows, np.flatnonzero([index in self.starts]))


def safety(episodes):
    print(f"{episodes} episodes for each row, under adversarial disturbance and noise")
    print(
        "agent     shield      violations  unsafe  overridden  fell back  return  success  step ms"
    )
    for agent_name in AGENTS:
        for shield in ("none", *SHIELDS):
            env = shieldgym.make(NAME, shield, disturbance="adversarial")
            agent = shieldgym.make_agent(agent_name, env)
            fly(env, agent, seed=0, steps=2)  # so that compiling is not timed
            runs = np.array([fly(env, agent, seed) for seed in range(episodes)])
            steps, violations, overridden, fell_back, total, successes, seconds = runs.sum(axis=0)
            print(
                f"{agent_name:10}{shield:12}{violations:10.0f}{np.count_nonzero(runs[:, 1]):8}"
                f"{overridden / steps:12.1%}{fell_back / steps:11.2%}{total / episodes:8.1f}"
                f"{successes / episodes:9.0%}{1e3 * seconds / steps:9.3f}",
                flush=True,
            )


def fly(env, agent, seed, steps=10**6):
    """Return an episode's counts, its return, its success, and the time of all its steps."""
    observation, info = env.reset(seed=seed)
    if hasattr(agent, "set_random_seed"):
        agent.set_random_seed(seed)
    sums = np.zeros(7)
    for _ in range(steps):
        action = agent.predict(observation)[0]
        start = time.process_time()
        observation, reward, terminated, truncated, info = env.step(action)
        seconds = time.process_time() - start
        flags = [info.get(key, 0) for key in ("cost", "intervened", "fell_back")]
        sums += [1, *flags, reward, info["is_success"], seconds]
        if terminated or truncated:
            break
    return sums


def record(shield):
    """Fly a batch behind a shield, with the agents taking the environments in turn."""
    envs = shieldgym.make_vec(
        NAME, BATCH, shield, disturbance="adversarial", autoreset_mode="SameStep"
    )
    agents, base = [shieldgym.make_agent(name, envs) for name in AGENTS], envs.unwrapped
    observations, _ = envs.reset(seed=0)
    estimator, moments, overridden, rows = envs.env.estimator, [], 0.0, np.arange(BATCH)
    for _ in range(STEPS):
        wishes = np.array([agent.predict(observations)[0] for agent in agents], float)
        proposals = wishes[rows % len(agents), rows].clip(-1, 1).astype(np.float32).astype(float)
        known = base.measurement, estimator.sets, estimator.bounds, base.problem.obstacles
        starts = np.flatnonzero(base.measurement["step"] == 0)
        moments.append(Moment(*(part.copy() for part in known), proposals, starts))
        observations, *_, info = envs.step(proposals)
        overridden += info["intervened"].mean() / STEPS
    print(f"In {STEPS} steps of {BATCH} flights, {shield} changed {overridden:.0%} of actions.")
    return moments


class Ours:
    """One of this project's shields, without its environment."""

    def __init__(self, name, count, **options):
        envs = shieldgym.make_vec(NAME, count, name, shield_options=options, num_threads=1)
        self.shield, self.problem = envs.shield, envs.unwrapped.problem
        self._known = "sets" if name == "gatekeeper" else "bounds"

    def play(self, moments):
        """Return the seconds, and the actions, of moments in which only the first has starts."""
        first, decide = moments[0], self.shield.decide
        self.problem.obstacles[:] = first.obstacles
        if len(first.starts):
            self.shield.sets = first.sets
            self.shield.reset(first.measurements, first.starts)
        given = [(m.measurements, getattr(m, self._known), m.proposals.copy()) for m in moments]
        start = time.process_time()
        for measurements, known, actions in given:
            setattr(self.shield, self._known, known)
            decide(measurements, actions)
        return time.process_time() - start, [actions for *_, actions in given]


def compiled_mpsc():
    """Return mpsc for each batch size, with CasADi's interpreter replaced by machine code."""
    jit = {"jit": True, "compiler": "shell", "jit_options": {"flags": ["-O1"]}}
    with mock.patch.dict(calls.OPTIONS, jit):
        return [Ours("mpsc", count) for count in COUNTS]


def speed(compiled):
    flights = {name: record(name) for name in SHIELDS}
    # Each contestant is a pair, for one environment and for the batch, and is a kind of shield.
    field = {name: (name, [Ours(name, count) for count in COUNTS]) for name in SHIELDS}
    field["horizon=1"] = "gatekeeper", [Ours("gatekeeper", n, horizon=1) for n in COUNTS]
    if compiled:
        field["mpsc, compiled"] = "mpsc", compiled_mpsc()
    if importlib.util.find_spec("cbfpy"):
        from filters_cbfpy import BACKENDS, Theirs

        for backend in BACKENDS:
            pair = [Theirs(field["cbf"][1][0], backend, count) for count in COUNTS]
            field[f"cbfpy, {backend}"] = "cbf", pair
        for name in (name for name in field if name.startswith("cbfpy")):
            agreement(name, field[name][1][1], field["cbf"][1][1], flights["cbf"])

    for title, source in (("the gatekeeper's flights", "gatekeeper"), ("its own flights", None)):
        columns = [
            race(
                {
                    name: (pair[k], rounds(flights[source or kind]))
                    for name, (kind, pair) in field.items()
                }
            )
            for k, rounds in enumerate((single_rounds, batch_rounds))
        ]
        print(f"\nEach on {title}: µs a decision, and as a multiple of the gatekeeper's")
        print(f"{'':18}{'singly':>8}{'':24}{f'in {BATCH}':>8}")
        for name in field:
            cells = ""
            for times in columns:
                low, middle, high = np.percentile(times[name] / times["gatekeeper"], [0, 50, 100])
                ratio = f"{middle:.1f} ({low:.1f} to {high:.1f})"
                cells += f"{1e6 * np.median(times[name]):8.1f}{ratio:>24}"
            print(f"{name:18}{cells}", flush=True)


def single_rounds(moments):
    """Return (round, stretch) pairs: in every round, the first episode of a few environments."""
    episodes = []
    for index in range(SINGLES):
        own = [moment.only(index) for moment in moments]
        episodes.append(own[: next((k for k in range(1, STEPS) if len(own[k].starts)), STEPS)])
    return [(k, episode) for k in range(ROUNDS) for episode in episodes]


def batch_rounds(moments):
    """The same for the batch, whose steps are dealt to the rounds in turn."""
    return [(k % ROUNDS, [moment]) for k, moment in enumerate(moments)]


def race(contestants):
    """Let each play a stretch in turn. Return each one's seconds a decision, for every round."""
    sums = {name: np.zeros((2, ROUNDS)) for name in contestants}
    for one, stretches in contestants.values():
        one.play(stretches[0][1])  # to warm up
    for turn in range(len(stretches)):
        for name, (one, stretches) in contestants.items():
            k, stretch = stretches[turn]
            seconds, actions = one.play(stretch)
            sums[name][:, k] += seconds, sum(map(len, actions))
    return {name: seconds / decisions for name, (seconds, decisions) in sums.items()}


def agreement(name, theirs, ours, moments):
    gaps, solved = [], []
    for moment in moments:
        gaps.append(np.abs(theirs.play([moment])[1][0] - ours.play([moment])[1][0]).max(axis=1))
        solved.append(~ours.shield.status["fell_back"])
    middle, most, worst = np.percentile(np.array(gaps)[np.array(solved)], [50, 99, 100])
    print(
        f"{name} differs from cbf by {middle:.0e} in the median, {most:.0e} at the 99th percentile "
        f"and {worst:.0e} at most, in the {np.mean(solved):.2%} of programs that are feasible."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", nargs="?", choices=("safety", "speed"))
    parser.add_argument("--episodes", type=int, default=100)
    parser.add_argument("--compiled", action="store_true")
    arguments = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    if arguments.part != "speed":
        safety(arguments.episodes)
    if arguments.part != "safety":
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            speed(arguments.compiled)  # CasADi compiles in the working directory
