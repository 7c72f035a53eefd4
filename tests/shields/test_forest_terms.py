"""Each term of the forest's tube, against a closed form or a flight that needs it."""

import math

import numpy as np
import pytest
from scipy.optimize import bisect
from scipy.spatial.transform import Rotation

import shieldgym
from benchmarks.falsifiers import forest, forest_trials
from shieldgym.arrays import FIRST
from shieldgym.shields.forest.funnel import stored_funnel
from tests.support import random_actions

FUNNEL = stored_funnel()
NOISE = math.sqrt(3) * 0.003
SAG = 1.3 * (22 + 9.81) * 0.1**2 / 8
PADDING = 0.2 + NOISE + SAG
AT_REST = FUNNEL.radii[:, 0]
PARKED = max(AT_REST.max(), AT_REST[-1] + 0.04)


def least_certified(arrange):
    """Return the least distance at which a still hover is certified, as `arrange` lays it out."""
    scenario = {"random_trees": 0, "start": [30, 30, 5]}
    env = shieldgym.make("Forest-v0", "gatekeeper", scenario=scenario)
    env.reset(seed=0)

    def certified(distance):
        seen = env.unwrapped.measurement.copy()
        seen["position"], seen["velocity"], seen["specific_force"] = (30, 30, 5), 0, (0, 0, 9.81)
        arrange(seen[0], distance)
        return env.shield.try_start(seen, FIRST)[0] - 0.5

    return bisect(certified, 0.1, 1.0, xtol=1e-7)


def above_the_ground(seen, distance):
    seen["position"][2] = distance


def beside_a_trunk(seen, distance):
    seen["trees"][0], seen["tree_count"] = (30.3 + distance, 30, 0.3), 1


def with_a_short_sight(seen, distance):
    seen["sensed_range"] = distance


def beside_a_trunk_that_is_not_kept(seen, distance):
    seen["trees"][:12], seen["tree_count"] = (33, 30, 0.3), 13
    seen["trees"][12] = 30, 30.3 + distance, 0.3


@pytest.mark.parametrize(
    ("arrange", "needed"),
    [
        (above_the_ground, PADDING + PARKED),
        (beside_a_trunk, PADDING + PARKED),
        (with_a_short_sight, PADDING + AT_REST.max() + NOISE),
        (beside_a_trunk_that_is_not_kept, PADDING + AT_REST.max() + 2 * NOISE),
    ],
)
def test_a_hover_needs_every_allowance(arrange, needed):
    assert least_certified(arrange) == pytest.approx(needed, abs=1e-6)


def test_flying_away_does_not_excuse_a_path_that_begins_too_near():
    def leaving(seen, distance):
        seen["position"][2], seen["velocity"][2] = distance, 1.0

    assert least_certified(leaving) == pytest.approx(PADDING, abs=1e-6)


def test_the_radius_follows_the_whole_history_through_backups_and_resets():
    scenario = {"trees": [[6.2, 30, 0.5]], "start": [5, 30, 5], "goal": [25, 30, 5]}
    envs = shieldgym.make_vec("Forest-v0", 1, "gatekeeper", scenario=scenario)
    seen, shield, fresh = envs.unwrapped.measurement[0], envs.shield, []
    for seed in range(2):
        envs.reset(seed=seed)
        unrest, last_up = 0.0, [0, 0, 1]
        for k, action in enumerate(random_actions(envs, 40)):
            attitude = Rotation.from_quat(seen["attitude"], scalar_first=True)
            heading = Rotation.from_euler("z", attitude.as_euler("ZYX")[0])
            up, velocity = attitude.apply([0, 0, 1]), seen["velocity"].copy()
            acceleration = attitude.apply(seen["specific_force"]) - [0, 0, 9.81]
            lag = heading.apply(1.5 * seen["action"][:3]) - velocity
            if k % 10 == 6:
                shield.sets["bounds"] = np.nan  # so that the backup runs for this step
            envs.step(action)
            shield.sets["bounds"] = 0.1, 0.3
            demand = heading.apply(1.5 * seen["action"][:3]) - velocity
            vectors = velocity, acceleration, demand, lag, up - [0, 0, 1], up - last_up
            fresh.append(shield.committed["stage"][0] == 1)
            if fresh[-1]:
                activities = [1, unrest, *np.linalg.norm(vectors, axis=1)]
                radii = shield.committed_tube(steps=13)["radius"]
                assert radii == pytest.approx(FUNNEL.radii @ activities)
            unrest, last_up = 0.6 * unrest + np.linalg.norm(lag), up
    assert 8 <= fresh.count(False) < 40


@pytest.mark.slow
def test_the_searchs_vehicle_flies_as_mujocos_does():
    drawn = forest_trials.random_trials(np.random.default_rng(0), 3)
    for trial, shares in zip(
        drawn, forest_trials.shares(forest_trials.fly(drawn), FUNNEL), strict=True
    ):
        assert forest_trials.replay(trial, FUNNEL) == (pytest.approx(shares, abs=1e-6), True)


@pytest.mark.slow
@pytest.mark.parametrize("term", [0, 2, 4, 6], ids=["constant", "speed", "demand", "tilt"])
def test_without_a_main_term_the_vehicle_leaves_the_tube_and_the_shield_says_so(term):
    radii = FUNNEL.radii.copy()
    radii[1:, term] *= 0.01
    lacking = FUNNEL._replace(radii=radii)
    trial = forest.worst_trial(lacking, seed=0, steps=[6], starts=3)
    assert not forest_trials.replay(trial, lacking)[1]
    assert forest_trials.replay(trial, FUNNEL)[1]
