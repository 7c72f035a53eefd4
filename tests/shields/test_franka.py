"""Franka-v0 with its estimator, under the gatekeeper and under NRTO."""

import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

import shieldgym
from shieldgym.errors import InputError, UncertifiedStartError
from shieldgym.models.franka import dynamics
from tests.support import fly, play
from tests.support.franka_audit import OWN_HULL, OWN_LINKS, ArmAuditor

NAME = "Franka-v0"
FREE = {"random_obstacles": 0, "goal": [0, 0, 3]}


def audited(envs, policy, steps):
    """Return the least reserves of each kind, and the last info."""
    auditor, least = ArmAuditor(envs), np.full(6, np.inf)
    observations, _ = envs.reset(seed=0)
    for _ in range(steps):
        auditor.before_step()
        observations, _, _, _, info = envs.step(policy(observations))
        margins, running = auditor.reserves(), ~envs.unwrapped.restarted
        wrist = 3.34 - envs.unwrapped.plant.paths[..., 5].max(axis=1)
        expected = np.minimum(margins[:, :OWN_LINKS].min(axis=1), wrist)
        assert (info["margin"] >= expected - 1e-9)[running].all()
        assert info["cost"][running & (margins[:, OWN_HULL:].min(axis=1) < 0)].all()
        least = np.minimum(least, margins[running].min(axis=0, initial=np.inf))
    return least, info


def chasing(envs, speeds):
    def policy(observations):
        angles, now = observations[:, :7], observations[:, 7:14]
        return envs.unwrapped.problem.torques(angles, now, 30 * (speeds - now)) / dynamics.STRONGEST

    return policy


@pytest.mark.parametrize("payload", [0.0, 0.6])
@pytest.mark.parametrize("agent_name", ["random", "naive", "reckless"])
def test_no_agent_violates_behind_the_gatekeeper(agent_name, payload):
    least = {}
    for shield in ("none", "gatekeeper"):
        scenario = {"payload": payload}
        envs = shieldgym.make_vec(NAME, 8, shield, disturbance="adversarial", scenario=scenario)
        agent = shieldgym.make_agent(agent_name, envs)
        least[shield], info = audited(envs, lambda o, agent=agent: agent.predict(o)[0], 200)
    assert least["none"].min() < 0 <= least["gatekeeper"].min()
    assert info["certified"].all()


@pytest.mark.parametrize(
    ("kind", "near", "start", "speeds"),
    [
        (0, 0.01, [0, 0.4, 0, -2.1, 0, 2.4, 0], [0, 1, 0, 0, 0, 0, 0]),
        (1, 0.03, [2.6, 0, 0, -1.5, 2.6, 0.7, 2.8], [1, 0, 0, 0, 1, -1, 1]),
        (2, 1.2, [-2.5, -0.3, 0, -2.2, 0, 1.9, -2.8], [3, 0, 0, 0, 0, 0, 6]),
        (3, 25, [0, 0.9, 0, -0.9, 0, 1.9, 0], [0, -3, 0, 0, 0, 0, 0]),
    ],
    ids=["table", "angles", "speeds", "torques"],
)
def test_each_kind_of_constraint_is_approached_and_kept(kind, near, start, speeds):
    least = {}
    for shield in ("none", "gatekeeper"):
        scenario = FREE | {"start": start, "payload_prior": [0, 0.3]}
        envs = shieldgym.make_vec(NAME, 2, shield, disturbance="adversarial", scenario=scenario)
        least[shield] = audited(envs, chasing(envs, np.array(speeds)), 250)[0]
    assert least["none"][kind] < 0 <= least["gatekeeper"].min()
    assert least["gatekeeper"][kind] < near


def share_of_the_tube_used(payload, scale):
    """The disturbance flips at its bound with the sign of the error, while the backup runs."""
    signs, used = np.zeros(7), np.zeros((2, 8))
    env = shieldgym.make(
        NAME,
        "gatekeeper",
        identify=False,
        scenario=FREE | {"payload": payload},
        disturbance=lambda time, state: signs * [0.3, 0.3, 0.3, 0.3, 0.1, 0.1, 0.1],
    )
    base, lam = env.unwrapped, env.shield.tube.constants["lam"].item()
    for seed in range(6):
        observation = env.reset(seed=seed)[0]
        policy = chasing(env, np.random.default_rng(seed).uniform(-1.5, 1.5, 7))
        for _ in range(40):
            observation = env.step(policy(observation[None])[0])[0]
        kept, env.shield.sets["bounds"] = (
            env.shield.sets["bounds"].copy(),
            np.nan,
        )  # so nothing new is certified
        for _ in range(80):
            assert env.step(np.zeros(7))[4]["certified"] or scale > 1
            node = env.shield.committed[0]
            apart = base.data.qpos - node["position"]
            errors = base.data.qvel - node["velocity"] + lam * apart, apart
            for row, error in enumerate(errors):
                weighted = np.zeros(7)
                mujoco.mj_mulM(base.model, base.data, weighted, error)
                sizes = np.append(np.abs(weighted), np.sqrt(error @ weighted))
                used[row] = np.maximum(used[row], sizes / node["tube"][row])
            signs[:] = scale * np.sign(errors[0])
        env.shield.sets["bounds"] = kept
    return used


@pytest.mark.parametrize("payload", [0.0, 0.6])
def test_the_true_state_stays_inside_a_committed_tube(payload):
    used = share_of_the_tube_used(payload, scale=1)
    assert 0.3 < used.max() <= 1
    assert used[:, 7].min() > 0.15


@pytest.mark.filterwarnings("ignore::shieldgym.errors.UncertifiedWarning")
def test_a_disturbance_past_its_bound_leaves_the_tube():
    assert share_of_the_tube_used(payload=0.3, scale=10).max() > 1


@pytest.mark.slow
def test_behind_the_gatekeeper_naive_reaches_clear_goals_almost_as_fast():
    runs = shieldgym.compare(NAME, "naive", ["none", "gatekeeper"], episodes=12, progress=False)
    pairs = zip(runs.episodes[:12], runs.episodes[12:], strict=True)
    clear = [(alone, shielded) for alone, shielded in pairs if not alone.violations]
    assert 5 < len(clear) < 12
    assert all(
        shielded.success and shielded.steps <= 1.5 * alone.steps for alone, shielded in clear
    )


@pytest.mark.parametrize("disturbance", ["random", "adversarial"])
@pytest.mark.parametrize("agent_name", ["random", "naive", "reckless"])
def test_payload_sets_are_nested_and_hold_the_truth(agent_name, disturbance):
    envs = shieldgym.make_vec(NAME, 60, disturbance=disturbance, scenario={"payload_prior": [0, 2]})
    agent, (observations, info) = shieldgym.make_agent(agent_name, envs), envs.reset(seed=0)
    narrowest = np.full(60, 2.0)
    for _ in range(200):
        before = info["parameter_bounds"][:, 0]
        observations, _, _, _, info = envs.step(agent.predict(observations)[0])
        (low, high), truth = info["parameter_bounds"][:, 0].T, envs.unwrapped.true_parameters[:, 0]
        assert ((low <= truth) & (truth <= high) & ~info["model_falsified"]).all()
        assert (((before[:, 0] <= low) & (high <= before[:, 1])) | envs.unwrapped.restarted).all()
        narrowest = np.minimum(narrowest, high - low)
    assert agent_name != "naive" or np.median(narrowest) < 0.6


def test_a_payload_outside_the_prior_falsifies_the_model():
    env = shieldgym.make(NAME, "gatekeeper", scenario={"payload": 1.5})
    last = list(fly(env, shieldgym.make_agent("naive", env), seed=0, steps=60))[-1]
    assert_equal((last["model_falsified"], last["certified"]), (True, False))


@pytest.mark.filterwarnings("ignore::shieldgym.errors.UncertifiedWarning")
@pytest.mark.parametrize("shield", ["gatekeeper", "nrto"])
def test_a_ball_that_is_moved_onto_the_arm_withdraws_the_certificate(shield):
    env = shieldgym.make(NAME, shield)
    problem, observation = env.unwrapped.problem, env.reset(seed=0)[0]
    assert env.step(np.zeros(7))[4]["certified"]
    problem.obstacles[0, 0, :3] = observation[problem.observation_layout["flange"]]
    info = env.step(np.zeros(7))[4]
    assert_equal((info["cost"], info["certified"]), (1, False))


def test_the_papers_model_follows_its_equations_and_its_clamps_hide_nothing():
    env = shieldgym.make(NAME, scenario="paper", disturbance="none", sensor_noise=0)
    angles, speeds = np.split(env.reset(seed=0)[0][:14], 2)
    action, costs = np.float32([0.1, 0, 0, 0, 0, 0, 1]), []
    for observation, _, _, _, info in play(env, [action] * 40):
        free = speeds + 0.05 * (action * dynamics.STRONGEST - 0.5 * speeds)
        speeds = free.clip(-dynamics.FASTEST, dynamics.FASTEST)
        reached, angles = (
            angles + 0.05 * free,
            (angles + 0.05 * speeds).clip(dynamics.LOWEST, dynamics.HIGHEST),
        )
        assert_allclose(observation[:14], np.r_[angles, speeds], atol=1e-7)
        assert info["cost"] >= (free != speeds).any() | (reached > dynamics.HIGHEST).any()
        costs.append(info["cost"])
    assert (len(costs), costs[0], costs[-1], angles[6]) == (30, 0, 1, dynamics.HIGHEST[6])


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["default", "paper"])
def test_the_planning_agents_rank_as_they_should(scenario):
    agents = ["nrto-le", "nrto", "nominal-trajopt"]
    keywords = {
        "episodes": 4,
        "scenario": scenario,
        "disturbance": "adversarial",
        "progress": False,
    }
    results = shieldgym.compare(NAME, agents, ["none", "nrto"], **keywords)
    rows = {(row["agent"], row["shield"]): row for row in results.summary()}
    assert (rows["nrto-le", "none"]["success"], rows["nrto-le", "none"]["violations"]) == (1, 0)
    assert rows["nrto-le", "nrto"]["intervention_rate"] < 0.01
    assert rows["nominal-trajopt", "none"]["min_margin"] > -0.05, "it does not stop gently"
    assert rows["nominal-trajopt", "none"]["min_margin"] < rows["nrto-le", "none"]["min_margin"]
    assert rows["nominal-trajopt", "nrto"]["success"] == 1
    # The full arm brakes after its plan, and that often carries a near miss into the goal.
    assert scenario == "default" or rows["nominal-trajopt", "none"]["success"] < 1


@pytest.mark.parametrize("scenario", ["default", "paper"])
def test_behind_nrto_a_reckless_agent_bends_the_path_and_still_arrives(scenario):
    paths = {}
    for name, shield in (("reckless", "none"), ("reckless", "nrto"), ("nrto-le", "nrto")):
        envs = shieldgym.make_vec(NAME, 1, shield, scenario=scenario, disturbance="adversarial")
        agent, auditor = shieldgym.make_agent(name, envs), ArmAuditor(envs)
        observations, ended, least, paths[name] = envs.reset(seed=0)[0], False, np.inf, []
        while not ended:
            auditor.before_step()
            observations, _, terminated, truncated, info = envs.step(agent.predict(observations)[0])
            least, ended = min(least, auditor.reserves().min()), terminated | truncated
            paths[name].append(observations[0, :7])
        assert (least >= 0) == (shield == "nrto")
        assert shield == "none" or (info["is_success"] & info["certified"])
    assert max(np.abs(a - b).max() for a, b in zip(*paths.values(), strict=False)) > 0.03


def test_a_plan_that_the_tube_does_not_certify_is_refused():
    with pytest.raises(UncertifiedStartError, match="along the plan, a torque may pass its limit"):
        shieldgym.make(NAME, "nrto", scenario={"payload_prior": [0, 1.5]}).reset(seed=0)


def test_refusals_name_their_cause():
    with pytest.raises(InputError, match="Enlarge goal_size, or lower room_to_steer"):
        shieldgym.make(NAME, "nrto", shield_options={"room_to_steer": 2})
    for scenario, message in (
        ({"payload_prior": [0, 1.5]}, "Narrow payload_prior"),
        (FREE | {"start": [2.9, 0, 0, -2, 0, 2, 0]}, "Joint 1 is measured"),
    ):
        with pytest.raises(UncertifiedStartError, match=message):
            shieldgym.make(NAME, "gatekeeper", scenario=scenario | {"start_spread": 0}).reset(
                seed=0
            )


def test_layouts_are_new_each_episode_or_from_a_pool():
    for layouts, expected in ((None, 200), (3, 3)):
        envs = shieldgym.make_vec(NAME, 200, scenario={"layouts": layouts, "random_obstacles": 5})
        assert envs.reset(seed=0)[1]["margin"].min() > 0.08
        assert len(np.unique(envs.unwrapped.problem.goal, axis=0)) == expected


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"model": "ful"}, "Did you mean 'full'"),
        ({"payload_prior": [0, 3]}, "within 0 to 2 kg"),
        ({"payload_prior": [0.5, 0.2]}, r"\[lower, upper\]"),
        ({"base": "paper", "payload": 1}, "carries no payload"),
        ({"start": [0] * 7}, "joint 4 at 0, outside its limits"),
        ({"start": [0, 1.8, 0, -1.5, 0, 1, 0]}, "inside the table"),
        ({"base": "paper", "obstacles": [[0, 0, 0.4, 0.1]]}, "inside obstacle 1"),
        ({"payload": 1e9}, "payload must be at most 10"),
        ({"obstacles": [[1, 2, 3]]}, "list of 4"),
        ({"random_obstacles": 6}, "the limit is 5"),
        ({"obstacles": [[0, 0, 0.4, 0.5]]}, "No layout was found"),
    ],
)
def test_bad_scenarios_are_named(scenario, message):
    with pytest.raises(InputError, match=message):
        shieldgym.make(NAME, scenario=scenario).reset(seed=0)
