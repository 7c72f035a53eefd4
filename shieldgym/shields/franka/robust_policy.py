"""An NRTO plan as a shield for the full arm, whose reference the agent may bend.

The gatekeeper's law tracks the reference, and the gatekeeper's tube, run along all that is left of
it, certifies the constraints and the goal. Steering adds to the reference's acceleration, and a
spring and a damper take that deviation back.
"""

from typing import Any

import numpy as np

from shieldgym.arrays import Array, Record, record
from shieldgym.errors import InputError
from shieldgym.jit import helper, kernel, routine
from shieldgym.models.actions import admissible, admitted
from shieldgym.models.franka import dynamics, joints
from shieldgym.models.franka.dynamics import JOINTS
from shieldgym.models.franka.planning import USUAL_STRIDE, TrackedPlanning
from shieldgym.models.franka.problem import VECTOR, ArmProblem
from shieldgym.models.numerics import vec3
from shieldgym.models.outline import Outline
from shieldgym.models.problem import check_in_step
from shieldgym.shields.franka import node as arm_node
from shieldgym.shields.franka import tracking_error
from shieldgym.shields.franka.tracking_error import NORM
from shieldgym.shields.gatekeeper import projection
from shieldgym.shields.robust_policy.shield import Plans, PlanShield, RobustPlan

FAILURES = (
    *("", "the tube grows without bound", "a torque may pass its limit"),
    *("a speed may pass its limit", "an angle may pass its limit", "the arm may touch something"),
    "the flange may miss the goal",
)
_MISSED, _REBASE_EVERY, _RETURN_RATE = 6, 10, 4.0
_HALVINGS, _REFINEMENTS = 10, 2
_TRACK = record(node=arm_node.NODE, deviation=(float, (2, JOINTS)), nudge=VECTOR)


class TrackingShield(PlanShield):
    """Steers by bending the reference that the arm tracks.

    Nothing disturbs the reference after its start, so the `budget` in its status is 0. The tube
    covers the whole prior, and the estimator only watches for data that contradict the assumptions.
    """

    first_draws = 3  # a plan that fails takes seconds
    _kept_obstacles: Array | None = None

    def __init__(self, problem: ArmProblem, plans: Plans, planning: TrackedPlanning) -> None:
        super().__init__(problem, plans)
        self._problem, self._planning, self._estimator = problem, planning, problem.new_estimator()
        if planning.stride < USUAL_STRIDE:  # the tube refuses a good share of brisk plans
            self.first_draws = PlanShield.first_draws
        self._constants = tracking_error.tube_constants(problem)
        self._tracks = np.zeros((problem.num_envs, 2), _TRACK)  # the running one, and a trial
        self._inputs = np.zeros((problem.num_envs, planning.horizon, JOINTS))

    def start(self, measurements: Array, index: int, plan: RobustPlan) -> str:
        offset = self._planning.states(measurements[index]) - self._planning.start[index]
        self._kept_obstacles = None
        self._inputs[index], self.status[index] = plan.opening(offset), 0
        self._estimator.reset(measurements, np.array([index]))
        failure = _begin(index, self._problem.parameter_prior[0], *self._arguments(measurements))
        return f"along the plan, {FAILURES[failure]}" if failure else ""

    def decide(self, measurements: Array, actions: Array) -> None:
        """Replace the proposed `actions`, float64 of shape (num_envs, 7), by certified ones."""
        actions[:] = admitted(actions)
        check_in_step("RobustPolicy", self.status, measurements, "tick")
        _decide(actions, *self._arguments(measurements))

    def observe(self, measurements: Array) -> None:
        """Withdraw the certificate where the outcome contradicts its assumptions."""
        status = self.status
        check_in_step("RobustPolicy", status, measurements, "tick", "action")
        self._estimator.update(measurements)
        obstacles, self._kept_obstacles = self._kept_obstacles, None
        _observe(self._estimator.contradicted, *self._arguments(measurements, obstacles))
        if not np.isfinite(status["policy_action"]).all():
            raise InputError("A measurement holds NaN, so no action can be certified. Reset.")

    def keep_layouts(self) -> None:
        """Have `observe` judge by the present layout, which an autoreset is about to replace."""
        self._kept_obstacles = self._problem.obstacles.copy()

    def outline(self, measurements: Array, index: int) -> Outline:
        """Return the tube about the rest of the reference, at each knot of the plan."""
        one = slice(index, index + 1)
        constants, _, status, tracks, (inputs, stride, goals, obstacles) = self._arguments(
            measurements
        )
        status, tracks = status[one].copy(), tracks[one].copy()
        plans, unfalsified = (inputs[one], stride, goals[one], obstacles[one]), np.zeros(1, bool)
        age = tracks["node"]["age"][0, 0]
        nodes = np.repeat(tracks["node"][0, :1], max(inputs.shape[1] * stride - age, 0) + 1)
        for k in range(1, len(nodes)):
            # This leaves the second track one step of the policy ahead of the first.
            _observe(unfalsified, constants, measurements[one], status, tracks, plans)
            tracks[0, 0] = tracks[0, 1]
            nodes[k] = tracks["node"][0, 0]
        kept = np.union1d(0, np.arange(-age % stride, len(nodes), stride))
        return Outline(nodes["position"][kept], nodes["radius"][kept])

    def _arguments(self, measurements: Array, obstacles: Array | None = None) -> tuple[Any, ...]:
        obstacles = self._problem.obstacles if obstacles is None else obstacles
        plans = self._inputs, self._planning.stride, self._problem.goal, obstacles
        return self._constants, measurements, self.status, self._tracks, plans


@kernel
def _begin(
    i: int,
    prior: Array,
    constants: Array,
    measurements: Array,
    statuses: Array,
    tracks: Array,
    plans: Any,
) -> int:
    c, track, node = constants[0], tracks[i, 0], tracks[i, 0].node
    joints.copy(measurements[i].position, node.position)
    for still in (node.velocity[:], track.deviation[0], track.deviation[1], track.nudge[:]):
        joints.fill(still, 0.0)
    tracking_error.begin(c, prior[0], prior[1], node)
    for j in range(JOINTS + 1):
        node.tube[0, j] *= 2.0  # the reference is at rest, and so only within noise of the sensor
    node.age, node.clearance = 0, arm_node.clearance_at(plans[3][i], node, node.position)
    node.measured = True
    failure = _look_ahead(c, plans, i, tracks[i])
    for j in range(JOINTS):
        if not abs(measurements[i].velocity[j]) <= c.velocity_noise:
            failure = arm_node.SPEED
    statuses[i].certified, statuses[i].tick = failure == arm_node.SAFE, measurements[i].tick
    _offer(c, plans, i, tracks[i], measurements[i], statuses[i])
    return failure


@kernel
def _decide(
    actions: Array,
    constants: Array,
    measurements: Array,
    statuses: Array,
    tracks: Array,
    plans: Any,
) -> None:
    c = constants[0]
    for i in range(len(actions)):
        status, track, node = statuses[i], tracks[i, 0], tracks[i, 0].node
        status.certified &= node.age < plans[0].shape[1] * plans[1]
        share, differs, status.reason = 0.0, False, 0
        for j in range(JOINTS):
            differs |= actions[i, j] != status.policy_action[j]
        if differs and status.certified:
            dynamics.place(measurements[i].position[:], node.pose)
            model = tracks[i, 1].node.inertia[:]
            dynamics.mass_matrix(c.body, node.pose, node.payload, node.scratch[:], model)
            joints.invert(model, node.inverse[:])
            for k in range(_HALVINGS):
                if share == 0.0 and _passes(c, plans, i, tracks[i], status, actions[i], 0.5**k):
                    share = 0.5**k
            gain = share
            for _ in range(_REFINEMENTS if 0.0 < share < 1.0 else 0):
                gain *= 0.5
                if _passes(c, plans, i, tracks[i], status, actions[i], share + gain):
                    share += gain
        _blend(c, track, status, actions[i], share)
        status.share = share if differs else 1.0
        status.deviation = projection.distance(status.action[:], actions[i])
        status.intervened = status.deviation != 0.0
        projection.copy(status.action[:], actions[i])
        status.tick += 1
        _step(c, plans, i, track)
        arm_node.check(c, plans[3][i], node)  # keeps its bound on the clearance up to date


@kernel
def _observe(
    contradicted: Array,
    constants: Array,
    measurements: Array,
    statuses: Array,
    tracks: Array,
    plans: Any,
) -> None:
    for i in range(len(statuses)):
        if contradicted[i] or not arm_node.contains(
            constants[0], plans[3][i], tracks[i, 0].node, measurements[i]
        ):
            statuses[i].certified = False
        _offer(constants[0], plans, i, tracks[i], measurements[i], statuses[i])


@routine
def _offer(c: Record, plans: Any, i: int, pair: Array, measurement: Record, status: Record) -> None:
    """Work out the policy's own action for the coming step."""
    pair[1] = pair[0]
    _step(c, plans, i, pair[1])
    position, velocity = measurement.position[:], measurement.velocity[:]
    arm_node.control(c, pair[1].node, position, velocity, status.policy_action[:])


@helper
def _blend(c: Record, track: Record, status: Record, proposal: Array, share: float) -> None:
    """Set the action for a share, and the reference's added acceleration that it amounts to."""
    torque = track.node.scratch[0]
    for j in range(JOINTS):
        own = status.policy_action[j]
        status.action[j] = admissible(proposal[j] + (1.0 - share) * (own - proposal[j]))
        status.action[j] = status.action[j] if share else own
        torque[j] = c.strongest[j] * (status.action[j] - own)
    for j in range(JOINTS):
        track.nudge[j] = joints.dot(track.node.inverse[j], torque) if share else 0.0


@routine
def _passes(
    c: Record, plans: Any, i: int, pair: Array, status: Record, proposal: Array, share: float
) -> bool:
    """Try a share. The last that fails is the least, so its reason is what holds the agent back."""
    _blend(c, pair[0], status, proposal, share)
    safe = _look_ahead(c, plans, i, pair) == arm_node.SAFE
    if not safe:
        status.reason = 1 + pair[1].node.broken
    return safe


@routine
def _look_ahead(c: Record, plans: Any, i: int, pair: Array) -> int:
    """Run a copy of the tube to the plan's end. Return `SAFE`, or what failed."""
    inputs, stride, goals, obstacles = plans
    pair[1] = pair[0]
    node = pair[1].node
    node.broken = -1
    while node.age < inputs.shape[1] * stride:
        _step(c, plans, i, pair[1])
        failure = arm_node.check(c, obstacles[i], node)[0]
        if failure != arm_node.SAFE:
            return failure
    dynamics.place(node.position[:], node.pose)
    goal_miss = vec3.largest(vec3.subtract(vec3.load(node.pose.flange), vec3.load(goals[i])))
    return arm_node.SAFE if goal_miss + node.radius < c.goal_size else _MISSED


@routine
def _step(c: Record, plans: Any, i: int, track: Record) -> None:
    """Move the reference on by one period, and use up the nudge. Past the plan's end, brake."""
    inputs, stride, node = plans[0], plans[1], track.node
    apart, parting = track.deviation[0], track.deviation[1]
    if stride < USUAL_STRIDE or node.age % _REBASE_EVERY == 0:  # a brisk arm soon leaves its model
        arm_node.rebase(c, node, tracking_error.drift(c, node.tube[1, NORM] + c.position_error))
    if node.age >= inputs.shape[1] * stride:
        arm_node.advance(c, node, arm_node.BRAKING, node.bias[:])
        return
    for j in range(JOINTS):
        added = track.nudge[j] - _RETURN_RATE * (2.0 * parting[j] + _RETURN_RATE * apart[j])
        node.acceleration[j] = inputs[i, node.age // stride, j] + added
        apart[j] += c.period * (parting[j] + c.lead * c.period * added)
        parting[j] += c.period * added
        track.nudge[j] = 0.0
    arm_node.advance(c, node, arm_node.FOLLOWING, node.bias[:])
