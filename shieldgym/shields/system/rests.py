"""Where a system can stand still, and LQR about such a place. No proof depends on these choices."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import casadi as ca
import numpy as np
import numpy.typing as npt
import scipy.linalg
import scipy.optimize

from shieldgym.arrays import Array
from shieldgym.errors import InputError
from shieldgym.models.system import System
from shieldgym.shields.system import sections

_Found = TypeVar("_Found")

REFUSED = "No terminal set can be certified: "
_GUESSES, _PULL = 8, 1e-3  # of the search for a rest, and how hard each is drawn to its guess
_NEARLY, _STILL = 1e-3, 1e-9  # drifts in a step, as shares of each state's scale
_MOST_SLIDING = 4
_EFFORTS = (1.0, 0.1, 0.01, 10.0, 1e-3)  # factors on the inputs' weights
_HASTES = (1.0, 0.03)  # factors on the weights of states that have no limits
_STRIDE, _MOST_TRIALS = 6.0, 48  # the factor by which one weight is then changed, and how often


class Rest(NamedTuple):
    """A state, and the action that comes nearest to holding it."""

    state: Array
    action: Array


class Regulator(NamedTuple):
    """The action rest.action + gain (x − rest.state), whose cost to go has the matrix `cost`."""

    gain: Array
    cost: Array
    rest: Rest


def refusal(reason: str) -> InputError:
    return InputError(REFUSED + reason)


def unstable(rest: Rest) -> InputError:
    return refusal(f"no linear feedback stabilises the model at {shown(rest.state)}.")


def stated_rest(system: System) -> Rest:
    return Rest(system.windows.wrap(system.equilibrium.copy()), system.rest_action)


def rests(system: System) -> Iterator[Rest]:
    """Yield the stated rest if it all but holds, and another unless it holds exactly."""
    stated = stated_rest(system)
    if not (fault := flaw(system, stated)):
        yield stated
        if np.abs(_drift(system, np.append(*stated))).max() <= _STILL:
            return
    if (found := search_rest(system)) is not None:
        yield found
    elif fault:
        raise refusal(f"{fault} No other rest was found strictly within the limits.")


def search_rest(system: System) -> Rest | None:
    """Return the rest with the most room to the limits and constraints that a few guesses reach."""
    (nx, nu, _), random = system.sizes, np.random.default_rng(0)
    middle, scale = np.append(middles(system), np.zeros(nu)), np.append(scales(system), np.ones(nu))
    bounds = np.vstack([system.limits, np.tile([-1.0, 1.0], (nu, 1))])
    known = ~sections.reads_layout(system)

    def solve(guess: Array, pull: float) -> Array:
        def residuals(point: Array) -> Array:
            return np.append(_drift(system, point), pull * (point - guess) / scale)

        def slopes(point: Array) -> Array:
            jacobian = system.step.jacobians(_arguments(system, point))[0, :, : nx + nu]
            drifts = (jacobian - np.eye(nx, nx + nu)) * np.sqrt(system.state_weights)[:, None]
            return np.vstack([drifts, np.diag(pull / scale)])

        return scipy.optimize.least_squares(
            residuals, guess, slopes, bounds.T, x_scale=scale, gtol=1e-15, max_nfev=30
        ).x

    best, most = None, 1e-3
    for k in range(_GUESSES):
        guess = middle + (k > 0) * 0.9 * scale * random.uniform(-1, 1, nx + nu)
        try:
            with np.errstate(all="ignore"):
                point = solve(solve(guess.clip(*bounds.T), _PULL), 1e-9)
                rest = Rest(system.windows.wrap(point[:nx]), point[nx:])
                where = np.append(rest.state, np.zeros(system.layout_size))[None]
                slopes = np.abs(system.rows.jacobians(where)[0, :, :nx]) @ scale[:nx]
                rooms = (-system.rows(where)[0] / slopes)[known]
        except ValueError:  # the dynamics are not finite there
            continue
        room = np.append(rooms, 1 - np.abs(rest.action)).min()
        if room > 1.01 * most and not flaw(system, rest):
            best, most = rest, room
        if most > 0.5:
            break
    return best


def middles(system: System) -> Array:
    """Return the middle of each state's limits, or else the equilibrium, kept a unit inside."""
    low, high = system.limits.T
    bounded = np.isfinite(system.limits).all(axis=1)
    inside = np.minimum(np.maximum(system.equilibrium, low + 1), high - 1)
    return np.where(bounded, system.limits.clip(-1e300, 1e300).mean(axis=1), inside)


def scales(system: System) -> Array:
    """Return half the range of each state, or a guess at how far it goes if it has none."""
    half = np.where(system.windows.circular, system.windows.periods, np.ptp(system.limits, 1)) / 2
    return np.where(np.isfinite(half), half, 2 * system.state_weights**-0.5)


def trial_starts(system: System, rest: Rest, count: int) -> Array:
    """Return states within the limits, at all distances from a rest, on which to compare gains."""
    random, centre = np.random.default_rng(0), rest.state.copy()
    centre[system.free] = middles(system)[system.free]
    far = middles(system) + scales(system) * random.uniform(-1, 1, (count, len(centre)))
    return centre + (far - centre) * np.linspace(0.1, 1, count)[:, None] ** 0.5


def places(system: System, rest: Rest) -> list[Array]:
    """Return boxes within which a rest may be moved, the widest first.

    It is as good anywhere along a free state. Along some others, such as an arm's joints, the same
    action holds it too, although the dynamics change.
    """
    nx, fixed = system.sizes[0], np.column_stack([rest.state, rest.state])
    fixed[system.free] = -np.inf, np.inf
    spans = middles(system)[:, None] + np.outer(scales(system), [-1, 1])
    spans = np.where(np.isfinite(system.limits), system.limits, spans)
    circular = system.windows.circular
    spans[circular] = system.windows.starts[circular, None] + np.outer(
        system.windows.periods[circular], [0, 1]
    )
    wider, point = fixed.copy(), np.append(*rest)
    for i in np.setdiff1d(np.arange(nx), system.free):
        shifts = np.outer(
            np.linspace(spans[i, 0], spans[i, 1], 6) - point[i], np.eye(len(point))[i]
        )
        if all(np.abs(_drift(system, point + shift)).max() <= _STILL for shift in shifts):
            wider[i] = spans[i]
    return [wider, fixed] if 0 < (wider != fixed).any(axis=1).sum() <= _MOST_SLIDING else [fixed]


def regulator(
    system: System, rest: Rest | None = None, factors: npt.ArrayLike = 1.0
) -> Regulator | None:
    """Return LQR for the middle of the prior, or None if no gain makes the linear model stable.

    `factors` multiply the weights of the states and then of the inputs.
    """
    rest, strokes = (
        stated_rest(system) if rest is None else rest,
        np.ptp(system.input_limits, 1) / 2,
    )
    a, b, _ = (x[0] for x in linearise(system, rest, system.prior.mean(axis=1)[None]))
    weights = np.append(system.state_weights, system.input_weights * strokes**2) * factors
    states, inputs = map(np.diag, np.split(weights, [len(a)]))
    try:
        cost = scipy.linalg.solve_discrete_are(a, b, states, inputs)
    except (np.linalg.LinAlgError, ValueError):
        return None
    gain = -np.linalg.solve(inputs + b.T @ cost @ b, b.T @ cost @ a)
    gain[np.abs(gain) < 1e-9 * np.abs(gain).max()] = 0.0
    return Regulator(gain, cost, rest) if slowest(a + b @ gain) < 1 - 1e-6 else None


def best_regulator(
    system: System, rest: Rest, judge: Callable[[Regulator], tuple[float, _Found]]
) -> _Found:
    """Search LQR's weights, unless the user gave them, for the best that `judge` makes of one.

    `judge` returns a score and a result, or raises InputError. If it always does, so does this.
    """
    (nx, nu, _), unlimited = system.sizes, np.isinf(np.ptp(system.limits, axis=1))
    tried: dict[tuple[float, ...], tuple[float, _Found] | None] = {}
    refusals = []

    def score(factors: Array) -> float:
        if (key := tuple(np.log(factors / factors[0]).round(3))) not in tried:
            if len(tried) >= (1 if system.weighted else _MOST_TRIALS):
                return -np.inf
            try:
                tried[key] = (lqr := regulator(system, rest, factors)) and judge(lqr)
            except InputError as error:
                tried[key] = None
                refusals.append(error)
        return one[0] if (one := tried[key]) else -np.inf

    coarse = (np.append(np.where(unlimited, h, 1), [e] * nu) for e in _EFFORTS for h in _HASTES)
    best, last = max(coarse, key=score), None
    strides = np.vstack([np.eye(nx, nx + nu), np.arange(nx + nu) >= nx])
    while best is not last and score(best) > -np.inf:
        last = best
        for stride in strides:
            other = max((best * _STRIDE**stride, best / _STRIDE**stride), key=score)
            best = other if score(other) > 1.01 * score(best) else best
    if not (found := [one for one in tried.values() if one]):
        raise refusals[0] if refusals else unstable(rest)
    return max(found, key=lambda one: one[0])[1]


def nearest_rest(
    system: System, rest: Any, metric: Array, state: Any, margins: Any = None, moving: Any = None
) -> tuple[Any, Any]:
    """Move a rest along the free or `moving` states towards a state. Return it, and what is left.

    With `margins`, it stays that far within the limits.
    """
    moving = system.free if moving is None else moving
    along = np.eye(system.sizes[0])[:, moving]
    projection = along @ np.linalg.solve(along.T @ metric @ along, along.T @ metric)
    offset = sections.shortest(system, state - rest)
    shift = sections.sparse(projection) @ offset
    for i in moving.tolist() if margins is not None else ():
        low, high = system.limits[i]
        margin = min(margins[i], (high - low) / 2)
        shift[i] = ca.fmin(ca.fmax(shift[i], low - rest[i] + margin), high - rest[i] - margin)
    return sections.wrapped(system, rest + shift), offset - shift


def at_rest(system: System, rest: Rest, parameters: Array) -> Array:
    """Return the arguments of `system.step` at a rest, for each row of parameters."""
    signals = np.tile(system.signals.mean(axis=1), (len(parameters), 1))
    return np.hstack([np.tile(np.append(*rest), (len(parameters), 1)), parameters, signals])


def linearise(system: System, rest: Rest, parameters: Array) -> list[Array]:
    """Return the Jacobians there in the state, the action, and the parameters and signals."""
    jacobians = system.step.jacobians(at_rest(system, rest, parameters))
    return np.split(jacobians, np.cumsum(system.sizes[:2]), axis=2)


def slowest(matrices: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrices)).max())


def shown(values: Array) -> str:
    return f"[{', '.join(f'{x:.4g}' for x in np.round(values, 6) + 0.0)}]"


def _arguments(system: System, point: Array) -> Array:
    return np.concatenate([point, system.prior.mean(axis=1), system.signals.mean(axis=1)])[None]


def _drift(system: System, point: Array) -> Array:
    change = system.step(_arguments(system, point))[0] - point[: system.sizes[0]]
    return change * np.sqrt(system.state_weights)


def flaw(system: System, rest: Rest) -> str:
    """Say why LQR cannot be used about a rest, or return nothing."""
    state, where = rest.state, f"the equilibrium, {shown(rest.state)}"
    inside = (system.limits[:, 0] < state) & (state < system.limits[:, 1])
    inside[system.free] = True
    drift = _drift(system, point := np.append(*rest))
    if not np.isfinite(drift).all():
        return f"the dynamics are not finite at {where}."
    if not np.isfinite(system.step.jacobians(_arguments(system, point))).all():
        return f"the dynamics have no derivative at {where}."
    if not inside.all():
        return (
            f"{where}, is not strictly within the limits of {system.state_names[inside.argmin()]}."
        )
    if not (np.abs(rest.action) < 1).all():
        needed = shown(system.to_input(rest.action))
        return f"holding {where}, takes the input {needed}, which leaves none to spare."
    if np.abs(drift).max() > _NEARLY:
        i = np.abs(drift).argmax()
        moves = drift[i] / np.sqrt(system.state_weights[i])
        return f"no input holds {where}: {system.state_names[i]} moves by {moves:.3g} in a step."
    return ""
