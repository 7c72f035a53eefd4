"""A user's filters, shields and wrappers, in every form that names one."""

import inspect

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

import shieldgym
from shieldgym import wrappers
from shieldgym.errors import InputError
from shieldgym.shields.protocol import status_dtype
from tests.support import play
from tests.support.own_parts import Doubled, Gentle, Halved

ROOM = "DragQuadrotor-v0"
QUIET = {"episodes": 1, "max_episode_steps": 12, "progress": False}


def softened(env, limit=0.25):
    return gym.wrappers.TransformAction(env, lambda x: np.clip(x, -limit, limit), env.action_space)


class Capped(shieldgym.Shield):
    """The protocol at its smallest. It works on actions from −1 to 1."""

    def __init__(self, problem, estimator, limit=0.25):
        self.status, self.limit = (
            np.zeros(problem.num_envs, status_dtype(problem.action_size)),
            limit,
        )

    def reset(self, measurements, ids):
        self.status[ids] = 0

    def decide(self, measurements, actions):
        self.status["intervened"] = (abs(actions) > self.limit).any(axis=1)
        self.status["action"] = actions[:] = actions.clip(-self.limit, self.limit)

    def observe(self, measurements):
        pass


FORMS = [Gentle, "gentle", "tests.support.own_parts:Gentle", softened, Capped]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_filters_alike_with_its_options_and_has_no_proof(form):
    shieldgym.register_shield("gentle", Gentle)
    shield = (form, {"limit": 0.5, "penalty": 2.0})
    env, envs = shieldgym.make(ROOM, shield), shieldgym.make_vec(ROOM, 2, shield)
    bare, actions = shieldgym.make(ROOM), np.array([[1.0, 0.0, -0.75], [0.25, 0.0, 0.0]])
    for one in (env, envs, bare):
        one.reset(seed=0)
    for action, overridden in zip(actions, (True, False), strict=True):
        observation, reward, *_, info = env.step(action)
        expected = bare.step(action.clip(-0.5, 0.5))
        assert_equal((observation, reward), (expected[0], expected[1] - 2 * overridden))
        assert (info["intervened"], info["certified"]) == (overridden, False)
        assert_equal(envs.step([action, action])[0][0], observation)
    results = shieldgym.compare(ROOM, "naive", {"gatekeeper": shield}, **QUIET)
    assert results.episodes[0].uncertified_steps == results.episodes[0].interventions == 12
    assert "no proof" in str(results)


def test_a_filter_sees_batches_in_the_environments_units_and_hears_of_resets():
    class Spy(shieldgym.SafetyFilter):
        def __init__(self):
            self.count, self.resets = self.problem.num_envs, []

        def reset(self, ids):
            self.resets.append(ids.tolist())

        def filter(self, observations, actions):
            self.seen = observations.copy(), actions.copy()
            observations[:] = np.nan
            return 10 * actions

    envs = shieldgym.make_vec("Sled-v0", 2, Spy, autoreset_mode="SameStep", max_episode_steps=2)
    observations, _ = envs.reset(seed=0)
    info, spy = envs.step([[9.0], [-0.1]])[4], envs.shield.filter
    assert_equal(spy.seen, (observations, np.float32([[3.0], [-0.1]])))
    assert_allclose(info["executed_action"], [[3.0], [-1.0]])
    assert info["intervened"].tolist() == [False, True]
    envs.step([[0.0], [0.0]])
    assert (spy.count, spy.resets) == (2, [[0, 1], [0, 1]])


@pytest.mark.parametrize("name", [ROOM, "Sled-v0", "Ledge-v0"])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x * np.nan, "NaN|nan"),
        (lambda x: x[0], "must have shape"),
        (lambda x: None, "must hold real numbers"),
    ],
)
def test_a_bad_answer_is_refused_by_the_filters_name_and_nothing_steps(name, spoil, message):
    class Broken(shieldgym.SafetyFilter):
        broken = True

        def filter(self, observations, actions):
            return spoil(actions) if self.broken else actions

    env, twin = shieldgym.make(name, Broken), shieldgym.make(name)
    action = twin.action_space.sample()
    assert_equal(env.reset(seed=0)[0], twin.reset(seed=0)[0])
    with pytest.raises(InputError, match=rf"result of Broken\.filter.*({message})"):
        env.step(action)
    env.shield.filter.broken = False
    assert_equal(env.step(action)[0], twin.step(action)[0])
    with pytest.raises(InputError, match=r"Broken\.filter"):
        shieldgym.compare(name, "random", [Broken], **QUIET)


def test_only_a_real_proof_is_called_certified():
    class Boast(gym.Wrapper):
        def step(self, action):
            *result, info = self.env.step(action)
            return *result, {**info, "certified": True}

    shields = {"boast": Boast, "inside": lambda env: Doubled(wrappers.Gatekeeper(env, horizon=3))}
    rows = shieldgym.compare(ROOM, "naive", shields, **QUIET).summary()
    found = [(row["shield_kind"], row["uncertified_steps"]) for row in rows]
    assert found == [("no proof", 12), ("certified", 0)]
    shieldgym.register_shield("sure", Gentle, certified=True)
    with pytest.raises(InputError, match="registered as certified, and has no proof"):
        shieldgym.make(ROOM, "sure")


def test_wrappers_go_outside_the_shield_in_every_factory():
    given = {"shield": "gatekeeper", "wrappers": [Halved, "tests.support.own_parts:Doubled"]}
    plain, env = shieldgym.make("Sled-v0", "gatekeeper"), shieldgym.make("Sled-v0", **given)
    envs, sb3 = shieldgym.make_vec("Sled-v0", 2, **given), shieldgym.make_sb3("Sled-v0", 2, **given)
    for one in (plain, env, envs):
        one.reset(seed=0)
    sb3.seed(0)
    sb3.reset()
    expected = [2 * result[1] for result in play(plain, np.full((30, 1), 1.5))]
    assert [result[1] for result in play(env, np.full((30, 1), 3.0))] == expected
    for batch in (envs, sb3):
        assert [batch.step(np.full((2, 1), 3.0))[1][0] for _ in range(30)] == expected
    batched = shieldgym.make_vec(
        ROOM, 3, "gatekeeper", wrappers=[gym.wrappers.vector.NormalizeObservation]
    )
    assert len(batched.env.shield.status) == 3


def test_in_a_comparison_wrappers_shape_the_return_and_hide_no_violation():
    def run(outside, **more):
        keywords = {**QUIET, "episodes": 2, "max_episode_steps": 40, **more}
        return shieldgym.compare(
            "Sled-v0", lambda obs: 3.0, [Gentle], wrappers=outside, **keywords
        ).episodes

    plain, shaped = run([]), run([Doubled], shield_options={"penalty": 5.0})
    assert [one.return_ for one in shaped] == pytest.approx([2 * one.return_ for one in plain])
    skipping = run([lambda env: gym.wrappers.RepeatAction(env, 4)])
    assert [(x.steps, x.violations) for x in skipping] == [(x.steps, x.violations) for x in plain]
    assert plain[0].violations > 0
    scaled = [gym.wrappers.NormalizeReward]  # which would carry its statistics between episodes
    assert run(scaled)[1].return_ == run(scaled, seed=1)[0].return_


LIMIT = 0.25


class Global(shieldgym.SafetyFilter):
    def filter(self, observations, actions):
        return actions.clip(-LIMIT, LIMIT)


@pytest.mark.slow
def test_a_run_resumes_only_with_the_same_filter_options_and_wrappers(tmp_path, monkeypatch):
    def run(shield=Global, outside=(Doubled,)):
        return shieldgym.compare(
            ROOM, "naive", {"mine": shield}, wrappers=outside, out=tmp_path, **QUIET
        )

    assert run() == run()
    with pytest.raises(InputError, match="penalty was None"):
        run((Global, {"penalty": 1.0}))
    with pytest.raises(InputError, match="wrappers was"):
        run(outside=())
    monkeypatch.setitem(globals(), "LIMIT", 0.5)
    with pytest.raises(InputError, match="the shield mine has changed"):
        run()


@pytest.mark.parametrize(
    "name", ["Gatekeeper", "RobustPolicy", "ControlBarrier", "PredictiveFilter"]
)
def test_a_wrapper_shows_its_options_and_refuses_others(name):
    for kind in (getattr(wrappers, name), getattr(wrappers, f"Vector{name}")):
        parameters = inspect.signature(kind).parameters
        assert {"env", "penalty", "observe_state"} < parameters.keys()
        assert all(one.kind is not one.VAR_KEYWORD for one in parameters.values())
        with pytest.raises(InputError, match="Did you mean 'penalty'"):
            kind(shieldgym.make(ROOM), penaly=1)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"shield": Gentle()}, "Give the class Gentle"),
        ({"shield": shieldgym.SafetyFilter}, "needs a method filter"),
        ({"shield": (Gentle, {"limt": 1})}, "Did you mean 'limit'"),
        ({"shield": (softened, {"limt": 1})}, "Did you mean 'limit'"),
        ({"shield": 3}, "3 is not a shield"),
        ({"shield": lambda env: None}, "must return a Gymnasium wrapper"),
        ({"shield": "tests.support.own_parts:Gentl"}, "Cannot import the shield"),
        ({"wrappers": ["Doubled"]}, "'Doubled' is not a wrapper"),
        ({"wrappers": [lambda env: None]}, "returned None, not an environment"),
        ({"wrappers": [gym.wrappers.vector.ClipAction]}, "wraps vector environments"),
    ],
)
def test_a_bad_shield_or_wrapper_gets_one_clear_error(keywords, message):
    with pytest.raises(InputError, match=message):
        shieldgym.make(ROOM, **keywords)


class Forgetful(gym.Wrapper):
    def step(self, action):
        return *self.env.step(0.5 * action)[:4], {}


class Repeating(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


def test_a_wrapper_that_drops_the_info_hides_no_violation():
    shields = {"forgetful": Forgetful, "honest": Halved}
    options = {"episodes": 2, "progress": False}
    forgetful, honest = shieldgym.compare(ROOM, "reckless", shields, **options).summary()
    assert forgetful["violations"] == honest["violations"] > 0
    assert forgetful["intervention_rate"] == honest["intervention_rate"] > 0


@pytest.mark.parametrize("shield", [Repeating, lambda env: Repeating(wrappers.Gatekeeper(env))])
def test_a_wrapper_that_hides_a_step_is_refused(shield):
    env = shieldgym.make(ROOM, shield)
    env.reset(seed=0)
    with pytest.raises(InputError, match="more than once in one step"):
        env.step(np.zeros(3))


def test_every_table_says_that_a_filter_has_no_proof():
    tables = shieldgym.compare(ROOM, "random", [None, Gentle], **QUIET).tables()
    assert [table.cells[-1][1] for table in tables] == ["Gentle (no proof)"] * 3


def test_an_option_that_the_wrapper_would_take_is_refused():
    class Slack(Gentle):
        def __init__(self, penalty=1.0):
            pass

    class Soft(Capped):
        def __init__(self, problem, estimator, penalty=1.0):
            pass

    for shield in (Slack, Soft):
        with pytest.raises(InputError, match="another name"):
            shieldgym.make(ROOM, (shield, {"penalty": 5.0}))


def test_text_is_not_taken_for_a_truth_value():
    with pytest.raises(InputError, match="identify must be True or False"):
        shieldgym.make("DragQuadrotor-v0", "gatekeeper", identify="False")


def test_a_second_shield_is_refused_in_either_order():
    first, second = shieldgym.wrappers.Gatekeeper, shieldgym.wrappers.ControlBarrier
    for inner, outer in ((first, second), (second, first)):
        with pytest.raises(InputError, match=f"already has a {inner.name}"):
            outer(inner(shieldgym.make("DragQuadrotor-v0")))
