"""The simultaneous problem, by the augmented Lagrangian of the paper's Algorithm 1.

The cost is Σ weight × time over the chords of every leg. In the worst case each weight is 1. In the
probabilistic case it is mostly 1 − Fⁿ, the chance that one of n objects is still hidden when the
share F of the unseen ground has been searched, so that the cost is the expected time of the search.

The constraints are coverage of each cell, a visit to each object, the depot, continuity with the
present position and velocity, and clearance of the fence and the detected obstacles.
"""

import math

import numpy as np

from shieldgym.arrays import Array, Record, pack, record
from shieldgym.controllers.collection import coverage, profile
from shieldgym.controllers.collection.curves import NOWHERE, Curves, Draft
from shieldgym.controllers.collection.descent import Descent
from shieldgym.controllers.collection.situation import Situation
from shieldgym.jit import helper, kernel
from shieldgym.models.collector.seen_ground import cell_size, nearest_surface
from shieldgym.models.numerics import plane

GROWTH = 2.0
"""The paper's ν, by which the penalty μ grows in each round."""

_STIFF = 8.0  # the penalty of every other constraint, against that of one cell
_WHOLE_PLAN = 0.03  # the least weight, which keeps the unlikely end of a plan short
_SPARE, _FLOOR = 0.975, 0.93  # shares of the reach: what is aimed at, and what counts as any less
_TOLERANCE = 0.01
_LEAVING = 0.04  # the clearance that each sample must gain, from a start that has too little
_EVENNESS = 0.5  # s, for a chord that is one sensing radius longer than its leg's mean
_SOFT = 0.15  # of a cell's penalty, where the expected time already pays for what is missed

_LEG = record(
    **dict.fromkeys(profile.DRIVE.names or (), float),
    first=np.int64,
    last=np.int64,
    pinned=bool,
    stop=complex,
    multiplier=complex,
)
_TERMS = record(
    penalty=float,
    hidden=np.int64,  # n, or 0 for the worst case
    searched=np.int64,  # how many samples belong to the search
    reach=float,
    evenness=float,
    penalty_scale=float,
    clearance=float,
    position=complex,
    velocity=complex,
    position_multiplier=complex,
    heading_multiplier=complex,
    speed_multiplier=float,
    violation=float,  # the largest, at the last evaluation
)


class Lagrangian:
    """One start of the optimisation, from drafts of its legs.

    Attributes:
        step: The present solution, as `Curves` takes it but with real and imaginary parts in turn.
        samples: The `profile.SAMPLE` records of the last evaluation.
    """

    def __init__(self, now: Situation, drafts: list[Draft], penalty: float) -> None:
        self._now, scale = now, now.problem.sensing_radius
        self.curves = curves = Curves(drafts, scale, now.moving)
        self._matrix, self._origin = curves.basis @ curves.steps, curves.basis @ curves.fit
        self.step = np.zeros(2 * len(curves.fit))
        self.samples = np.zeros(curves.ends[-1] + 1, profile.SAMPLE)
        self.samples["mark"] = curves.marks
        self._legs = legs = np.zeros(len(drafts), _LEG)
        legs["first"][1:], legs["last"] = curves.ends[:-1] + 1, curves.ends
        legs["start_speed"][0] = abs(now.velocity)
        searched = 0
        for leg, draft in zip(legs, drafts, strict=True):
            leg["acceleration"], leg["end_braking"] = now.pace(draft)
            leg["pinned"], leg["stop"] = draft.stop != NOWHERE, draft.points[-1]
            cap = now.blind_speed(draft.mass) if draft.searching else math.inf
            self.samples["cap"][leg["first"] : leg["last"] + 1] = cap**2
            searched = leg["last"] + 1 if draft.searching else searched
        self._terms = pack(
            _TERMS,
            **dict.fromkeys(("position_multiplier", "heading_multiplier", "speed_multiplier"), 0),
            penalty=penalty,
            hidden=len(now.hidden) * now.expects,
            searched=searched,
            reach=_SPARE * now.ground.reach if searched else 0.0,
            clearance=now.clearance,
            evenness=_EVENNESS / scale**2,
            penalty_scale=_SOFT if now.expects else 1.0,
            position=now.position,
            velocity=now.velocity * now.moving,
            violation=math.inf,
        )
        self._targets = now.ground.targets.copy() if searched else np.zeros(0, coverage.TARGET)
        self._finds = np.zeros(100 * searched * now.expects, coverage.FIND)
        self._scratch = np.zeros((2, len(self.samples)))  # obstacles' multipliers, and ground found
        self._near = np.zeros(searched, np.int64)
        self._descent = Descent(len(self.step))

    def evaluate(self, step: Array, update: bool = False) -> tuple[float, Array]:
        """Return the augmented cost and its gradient. `update` also moves the multipliers."""
        points = self._points(step)
        value = _evaluate(
            self._now.constants,
            self._terms,
            self._legs,
            self._now.obstacles,
            points,
            self.samples,
            self._targets,
            self._finds,
            self._scratch,
            self._near,
            update,
        )
        return value, (self._matrix.T @ points.view(float).reshape(-1, 2)).ravel()

    def solve(self, rounds: int, evaluations: int) -> None:
        """Minimise, update the multipliers and raise the penalty, until the constraints hold."""
        for _ in range(rounds):
            self.step = self._descent.minimise(self.evaluate, self.step, evaluations)
            self.evaluate(self.step, update=True)
            if self._terms["violation"][0] < _TOLERANCE:
                return
            self._terms["penalty"] *= GROWTH

    def traced(self) -> list[Draft]:
        return self.curves.traced(self.step.view(complex))

    def _points(self, step: Array) -> Array:
        return self._origin + (self._matrix @ step.reshape(-1, 2)).view(complex)[:, 0]


@kernel
def _evaluate(
    constants: Array,
    settings: Array,
    legs: Array,
    obstacles: Array,
    points: Array,
    samples: Array,
    targets: Array,
    finds: Array,
    scratch: Array,
    near: Array,
    update: bool,
) -> float:
    """Return the augmented cost, and replace `points` by its gradient."""
    c, terms = constants[0], settings[0]
    stiff, value, terms.violation = _STIFF * terms.penalty, 0.0, 0.0
    leeway = nearest_surface(c, obstacles, terms.position)[0]
    for i in range(len(samples)):
        distance, away = nearest_surface(c, obstacles, points[i])
        along = samples[i].mark if i <= legs[0].last else i
        wanted = min(terms.clearance, leeway + _LEAVING * along)
        cost, force = _at_most(terms, wanted - distance, scratch[0, i], stiff)
        samples[i].point, samples[i].pull, value = points[i], -force * away, value + cost
        samples[i].weight = _WHOLE_PLAN if terms.hidden else 1.0
        scratch[0, i] = force if update else scratch[0, i]
    for k in range(len(legs)):
        leg, end = legs[k], samples[legs[k].last]
        profile.solve_speeds(leg, samples[leg.first : leg.last + 1])
        value += _unevenness(samples[leg.first : leg.last + 1], terms.evenness)
        if leg.pinned:
            cost, pull = _equal(terms, end.point - leg.stop, leg.multiplier, stiff)
            value, end.pull = value + cost, end.pull + pull
            leg.multiplier = pull if update else leg.multiplier
    if terms.searched:
        path, floor = samples[: terms.searched], _FLOOR * terms.reach
        count = coverage.sweep(c, path, targets, floor - cell_size(c), finds, scratch[1])
        value += _cover(c, terms, path, targets, near, update)
        if terms.hidden:
            _expect(terms.hidden, path, finds[:count], scratch[1])

    first, slope, speed = samples[0], points[-1], plane.norm(terms.velocity)
    cost, pull = _equal(terms, first.point - terms.position, terms.position_multiplier, stiff)
    heading = plane.unit(slope)
    veer, turn = _equal(terms, speed * heading - terms.velocity, terms.heading_multiplier, stiff)
    excess = min(speed**2, first.cap) - first.envelope
    haste, brake = _at_most(terms, excess, terms.speed_multiplier, stiff)
    value, first.pull = value + cost + veer + haste, first.pull + pull
    points[-1] = (turn - plane.dot(turn, heading) * heading) * (speed / (plane.norm(slope) + 1e-12))
    if update:
        terms.position_multiplier, terms.heading_multiplier = pull, turn
        terms.speed_multiplier = brake

    for k in range(len(legs)):
        profile.pull_back(legs[k], samples[legs[k].first : legs[k].last + 1], 0.0 if k else -brake)
    for i in range(len(samples)):
        value += samples[i].weight * samples[i].time
        points[i] = samples[i].pull
    return value


@helper
def _unevenness(path: Array, weight: float) -> float:
    """Keep the samples at their marks, or the curve could hide a sharp bend between them."""
    mean = value = 0.0
    for i in range(len(path) - 1):
        mean += path[i].length / path[len(path) - 1].mark
    for i in range(len(path) - 1):
        span = path[i + 1].mark - path[i].mark
        excess = path[i].length / span - mean
        along = 2.0 * weight * excess * plane.unit(path[i + 1].point - path[i].point)
        path[i].pull -= along
        path[i + 1].pull += along
        value += weight * span * excess**2
    return value


@helper
def _cover(
    c: Record, terms: Record, path: Array, targets: Array, near: Array, update: bool
) -> float:
    """Return the coverage terms."""
    value, longest, floor = 0.0, 0.0, _FLOOR * terms.reach
    for i in range(len(path) - 1):
        longest = max(longest, path[i].length)
    for k in range(len(targets)):
        target, distance, chord, patch = targets[k], floor, -1, 0.0j
        if target.distance + target.extent > floor:
            distance, chord, patch = coverage.furthest_patch(
                c, path, target, k, floor, longest, near
            )
        cost, force = _at_most(
            terms, distance - terms.reach, target.multiplier, terms.penalty_scale * terms.penalty
        )
        if force and chord >= 0:
            coverage.pull_towards(path, chord, patch, force)
        value, target.multiplier = value + cost, force if update else target.multiplier
    return value


@helper
def _expect(hidden: int, path: Array, finds: Array, found: Array) -> None:
    """Weigh each chord by the chance that it is driven, and add the gradient of those weights."""
    share = slope = 0.0
    for i in range(len(path) - 1):
        # `found` becomes the cost's derivative by ground that is seen up to this chord only.
        share, found[i] = share + found[i], slope
        path[i].weight += (1.0 - _WHOLE_PLAN) * (1.0 - share**hidden)
        slope -= (1.0 - _WHOLE_PLAN) * path[i].time * hidden * share ** (hidden - 1)
    found[len(path) - 1] = slope
    for k in range(len(finds)):
        find = finds[k]
        effect = found[find.until] - found[find.chord]
        coverage.pull_chord(path, find.chord, find.share, effect * find.pull)


@helper
def _equal(
    terms: Record, residual: complex, multiplier: complex, penalty: float
) -> tuple[float, complex]:
    """Return the term for residual = 0 and its gradient, which is also the next multiplier."""
    terms.violation = max(terms.violation, plane.norm(residual))
    return plane.dot(
        multiplier + 0.5 * penalty * residual, residual
    ), multiplier + penalty * residual


@helper
def _at_most(
    terms: Record, excess: float, multiplier: float, penalty: float
) -> tuple[float, float]:
    """Do the same for excess ≤ 0."""
    terms.violation = max(terms.violation, excess)
    force = max(multiplier + penalty * excess, 0.0)
    return (force**2 - multiplier**2) / (2.0 * penalty), force
