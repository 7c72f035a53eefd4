"""A system that its user describes once, in CasADi: x⁺ = f(x, u, θ, d) + w + ζ, g(x) ≤ 0."""

import functools
import itertools
import pickle
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import casadi as ca
import cloudpickle
import numpy as np
import numpy.typing as npt
import scipy.optimize

from shieldgym.arrays import Array
from shieldgym.errors import InputError, check_array, check_bound, check_integer, check_number
from shieldgym.models.actions import FLOAT32_ROUNDING, admitted
from shieldgym.models.brake import Brake
from shieldgym.models.constraint import Constraint
from shieldgym.models.grid import Grid, check_grid
from shieldgym.models.periodic import Windows
from shieldgym.models.problem import Parts, Problem, measurement_dtype
from shieldgym.models.robust.problem import RobustProblem
from shieldgym.models.robust.system import robust_problem
from shieldgym.models.slopes import read_slopes
from shieldgym.models.symbolic import graph
from shieldgym.models.symbolic.concavity import check_concave
from shieldgym.models.symbolic.intervals import IntervalFunction
from shieldgym.models.symbolic.smooth import Smooth

MAX_STATES, MAX_INPUTS, MAX_PARAMETERS = 24, 12, 6
MAX_SIGNALS, MAX_CHOICES = 12, 256
_READERS, _DERIVED = ("read_state", "read_layout"), ("free", "curved_rows", "_slopes")


def runge_kutta(rates: Callable[..., Any], period: float, substeps: int = 1) -> Callable[..., Any]:
    """Turn ẋ = rates(x, u, ...) into a step, by the classical Runge-Kutta method."""
    h = check_number("period", period, low=0, strict=True)
    h /= check_integer("substeps", substeps, low=1)

    def step(state: Any, *held: Any) -> Any:
        def slope(point: Any) -> Any:
            value = rates(point, *held)
            return ca.vertcat(*value) if isinstance(value, list | tuple) else value

        for _ in range(substeps):
            first = slope(state)
            second = slope(state + h / 2 * first)
            third = slope(state + h / 2 * second)
            state = state + h / 6 * (first + 2 * second + 2 * third + slope(state + h * third))
        return state

    return step


class System:
    """What a shield needs to know of an environment. docs/your-own-environment.md explains it.

    Functions work on CasADi symbols, or are `casadi.Function`s. A bound is one number for all
    states, or one for each.

    Args:
        dynamics: The next state, from (x, u). If there are parameters θ, they come next, and if
            there are exogenous signals d, they come last.
        states: Each state's name, with its least and greatest allowed value. They may be infinite.
        inputs: The same for the inputs, in the environment's units. They must be finite.
        period: The seconds in a step.
        constraints: Any more on the state. Each entry of each function must stay at most 0.
        parameters: Each unknown constant's name, with its least and greatest possible value.
        disturbance: The most that a true next state differs from `dynamics`, at every step.
        gusts: Further pushes ζ with a budget: Σ ‖ζ / gusts‖² ≤ 1 over an episode.
        noise: The most that a measured state differs from the true one.
        read_state: Returns the measured state, from (environment, observation). By default it is
            the observation.
        equilibrium: A state at which some input holds the system still. By default zero.
        backup: The input that makes it safe from a state. By default LQR to the nearest rest.
        state_weights: With `input_weights`, the diagonals of LQR's costs. By default each is
            1 / (half its range)², or 1 where the range is infinite.
        horizon: Certify only this many steps from a reset. The guarantee then ends, with a warning.
        layout_size: How many numbers describe an episode, such as its obstacles' places. With any,
            constraints take (x, layout).
        read_layout: Returns them after a reset, from (environment, observation).
        choices: For a `Discrete` action space, the input that each action applies, one to a row.
        exogenous: Each signal's name, with its least and greatest value. It may take any value
            between them at each step.
        periodic: The name of each state that wraps, with its period.
        invariant: Constraints that describe a set which `backup` is thought never to leave. The
            shield verifies that before it relies on it.
        grid: How to divide the states into cells, as a `Grid`. False forbids a grid.
        between: The states that a step passes through, as a list, from the arguments of
            `dynamics`. The constraints are then kept on the straight way from each to the next.
        brake: A `Brake` that stops the system wherever it is. It takes the place of LQR.

    Attributes:
        dynamics: The dynamics as one `Smooth` of (x, u, θ, d). It does not wrap its result.
        step: The same with actions in [−1, 1] in place of the inputs u.
        path: With `between`, the same for all of a step's states, end to end. Otherwise None.
        signals: The least and the greatest of each exogenous signal, shape (signals, 2).
        choices: The inputs to choose among, one to a row. Continuous inputs have no rows.
        windows: Which states wrap, and where. The `limits` of one that goes all round are infinite.
        invariant: A `Smooth` of (x, layout) that is at most 0 in the user's set, or None.
        rows: The constraints and the finite limits, as one `Smooth` of (x, layout).
        row_names: What to call each of its entries.
        row_kinds: The name of the state or the `Constraint` that each of them comes from.
        concave: Which of them are marked concave. That counts only as far as it can be proved.
        steepest: The `slopes` of each row that has them, by its index.
        bulges: The `bulge` of each of those rows, as one `Smooth`. None if no row has any.
        weighted: Whether the user gave LQR's weights. If not, a shield may try others.
        rest_action: The action that comes nearest to holding the equilibrium.
    """

    # These stand for the attributes of a system that was pickled before there were any.
    path: Smooth | None = None
    brake: Brake | None = None
    bulges: Smooth | None = None
    steepest: Mapping[int, Array] = MappingProxyType({})

    def __init__(
        self,
        dynamics: Callable[..., Any],
        states: Mapping[str, Sequence[float]],
        inputs: Mapping[str, Sequence[float]],
        *,
        period: float,
        constraints: Sequence[Constraint] = (),
        parameters: Mapping[str, Sequence[float]] | None = None,
        disturbance: npt.ArrayLike = 0.0,
        gusts: npt.ArrayLike = 0.0,
        noise: npt.ArrayLike = 0.0,
        read_state: Callable[[Any, Any], npt.ArrayLike] | None = None,
        equilibrium: npt.ArrayLike = 0.0,
        backup: Callable[[Any], Any] | None = None,
        state_weights: npt.ArrayLike | None = None,
        input_weights: npt.ArrayLike | None = None,
        horizon: int | None = None,
        layout_size: int = 0,
        read_layout: Callable[[Any, Any], npt.ArrayLike] | None = None,
        choices: npt.ArrayLike | None = None,
        exogenous: Mapping[str, Sequence[float]] | None = None,
        periodic: Mapping[str, float] | None = None,
        invariant: Sequence[Constraint] = (),
        grid: Grid | bool = True,
        between: Callable[..., Sequence[Any]] | None = None,
        brake: Brake | None = None,
    ) -> None:
        self.state_names, stated = _ranges("states", states, 1, MAX_STATES, finite=False)
        self.windows = Windows(periodic, self.state_names, stated)
        self.limits = np.where(self.windows.circular[:, None], [-np.inf, np.inf], stated)
        self.input_names, self.input_limits = _ranges("inputs", inputs, 1, MAX_INPUTS)
        self.parameter_names, self.prior = _ranges(
            "parameters", parameters or {}, 0, MAX_PARAMETERS
        )
        self.signal_names, self.signals = _ranges("exogenous", exogenous or {}, 0, MAX_SIGNALS)
        self.choices = _choices(choices, self.input_limits)
        if len(np.unique(self.choice_actions, axis=0)) < len(np.unique(self.choices, axis=0)):
            raise InputError(
                "Two of the choices differ by less than float32 can tell within the limits in "
                "`inputs`. Make them equal, or move them further apart."
            )
        self.grid = check_grid(grid, self.state_names)
        self.sizes = nx, nu, _ = len(self.limits), len(self.input_limits), len(self.prior)
        self.period = check_number("period", period, low=0, strict=True)
        self.disturbance = check_bound("disturbance", disturbance, nx)
        self.gusts, self.noise = check_bound("gusts", gusts, nx), check_bound("noise", noise, nx)
        self.windows.check_noise(self.limits, self.noise)
        self.horizon = None if horizon is None else check_integer("horizon", horizon, low=1)
        self.layout_size = check_integer("layout_size", layout_size, low=0, high=1024)
        self.read_state, self.read_layout = read_state, read_layout
        for name, read in (("read_state", read_state), ("read_layout", read_layout)):
            if not (read is None or callable(read)):
                raise InputError(f"{name} must be a function of (environment, observation).")
        self.equilibrium = check_array("equilibrium", equilibrium, (), (nx,)) + np.zeros(nx)
        self.state_weights = _weights("state_weights", state_weights, self.limits)
        self.weighted = state_weights is not None or input_weights is not None
        self.input_weights = _weights("input_weights", input_weights, self.input_limits)

        sizes = (*self.sizes, len(self.signals))
        listed = ", ".join(itertools.compress(("x", "u", "parameters", "signals"), sizes))
        given = Smooth(dynamics, tuple(filter(None, sizes)), "dynamics", f"({listed}), which are ")
        _check_function(given, nx, "states")
        graph.check_operations(given.function, "dynamics")
        around = np.vstack([self.limits, self.input_limits, self.prior, self.signals])
        self.dynamics = self.windows.extend(given, sizes, around, "state")
        self.step = self._of_actions(self.dynamics)
        if between is not None:
            path = Smooth(
                lambda *parts: [*between(*parts), given.function(ca.vertcat(*parts))],
                given.sizes,
                "between",
                f"({listed}), which are ",
            )
            _check_function(path, path.outputs // nx * nx, "states in all")
            graph.check_operations(path.function, "between")
            self.path = self._of_actions(self.windows.extend(path, sizes, around, "state"))
        if between is not None and invariant:
            raise InputError("`invariant` is verified at the steps alone, so not with `between`.")
        if brake is not None:
            if backup is not None or horizon or periodic or len(self.choices) or self.gusts.any():
                raise InputError(
                    "A `brake` goes with none of `backup`, `horizon`, `periodic`, `choices` and "
                    "`gusts`."
                )
            self.brake = brake.traced(self.sizes)
        self.backup = None
        if backup is not None:
            _check_function(law := Smooth(backup, (nx,), "backup"), nu, "inputs")
            self.backup = self.windows.extend(law, (nx,), self.limits, "input")
        self.row_names, self.rows, self.concave, sources = self._gather(constraints, True)
        self.row_kinds = (*self._limit_kinds(), *(str(one.name) for one in sources.values()))
        self.steepest, self.bulges = read_slopes(sources, nx, self.layout_size)
        self.invariant = self._gather(invariant, with_limits=False)[1] if invariant else None
        if self.invariant is not None and self.backup is None:
            raise InputError("`invariant` is a set that `backup` never leaves. Give that law too.")
        self.rest_action = self._rest_action()
        self._freeze()

    def __setattr__(self, name: str, value: Any) -> None:
        if "rest_action" in vars(self):
            raise InputError(
                f"A System cannot change, as shields are compiled from it. Build a new one with "
                f"another {name}."
            )
        super().__setattr__(name, value)

    def resume(self, env: Any, layout: Array) -> None:
        """Hear which layout a copied environment's shield goes on with. By default, do nothing."""

    def checked_layout(self, layout: npt.ArrayLike) -> Array:
        """Return a checked copy of an episode's layout."""
        if self.layout_size and self.read_layout and isinstance(layout, tuple) and not layout:
            raise InputError(
                f"layout must have shape ({self.layout_size},), and none was given. Pass what "
                "system.read_layout returns at the start of an episode."
            )
        return check_array("layout", layout, (self.layout_size,))

    def to_input(self, actions: Any) -> Any:
        low, high = self.input_limits.T
        return 0.5 * (high + low) + 0.5 * (high - low) * actions

    def to_action(self, inputs: Any) -> Any:
        low, high = self.input_limits.T
        return (inputs - 0.5 * (high + low)) / (0.5 * (high - low))

    @property
    def constraint_names(self) -> tuple[str, ...]:
        """Each state with a finite limit, and then each `Constraint`. Equal names are one kind."""
        return tuple(dict.fromkeys(self.row_kinds))

    @property
    def choice_actions(self) -> Array:
        """The `choices` as actions from −1 to 1, rounded as every action is."""
        return admitted(self.to_action(self.choices))

    @property
    def rounding(self) -> Array:
        """The most that an action moves when it, and then its input, are rounded to float32."""
        half = 0.5 * np.ptp(self.input_limits, axis=1)
        return 1.01 * FLOAT32_ROUNDING * (1 + np.abs(self.input_limits).max(axis=1) / half)

    @functools.cached_property
    def free(self) -> Array:
        """The states, such as positions, along which the dynamics are the same everywhere."""
        later, nx = (self.path or self.step).function, self.sizes[0]
        point = later.sx_in(0)
        jacobian = ca.jacobian(later(point), point)
        unit, kinked = np.tile(np.eye(nx), later.numel_out(0) // nx), _kinked(later)
        return np.flatnonzero(
            [
                i not in kinked
                and jacobian[:, i].is_constant()
                and (one == ca.evalf(jacobian[:, i]).full().T).all()
                for i, one in enumerate(unit)
            ]
        )

    @functools.cached_property
    def curved_rows(self) -> Smooth:
        """The `rows` whose curvature has to be bounded, with zeros for those in `steepest`."""

        def others(*parts: Any) -> list[Any]:
            rows = ca.vertsplit(self.rows.function(ca.vertcat(*parts)))
            return [ca.SX(0) if k in self.steepest else row for k, row in enumerate(rows)]

        return Smooth(others, self.rows.sizes, self.rows.name) if self.steepest else self.rows

    @property
    def shown(self) -> list[int]:
        """The states that a tube's outline covers: the free ones, or else all."""
        return self.free.tolist() or list(range(self.sizes[0]))

    @functools.cached_property
    def _slopes(self) -> IntervalFunction:
        point = self.step.function.sx_in(0)
        jacobian = ca.densify(ca.jacobian(self.step.function(point), point).T)
        return IntervalFunction(ca.Function("slopes", [point], [jacobian], {"cse": True}))

    def slopes(self, low: Array, high: Array) -> Array:
        """Enclose the Jacobian of `step` over n boxes. The shape is (n, states, arguments, 2)."""
        return self._slopes(low, high).reshape(len(low), self.sizes[0], -1, 2)

    def describe(self, num_envs: int = 1) -> "SystemProblem":
        """Return the `Problem` of a batch of these systems, for shields and estimators."""
        return SystemProblem(
            num_envs=num_envs,
            action_size=self.sizes[1],
            period=self.period,
            observation_layout={},
            parameter_names=self.parameter_names,
            parameter_prior=self.prior,
            constraint_names=self.constraint_names,
            system=self,
            layouts=np.zeros((num_envs, self.layout_size)),
        )

    def robust_problem(
        self,
        start: npt.ArrayLike,
        horizon: int,
        goals: Sequence[Constraint] = (),
        layout: npt.ArrayLike = (),
        **weights: Any,
    ) -> RobustProblem:
        """Return NRTO's problem of keeping every constraint, and `goals`, from a start.

        Its ellipsoid holds the gusts if every state has some, and otherwise all disturbances, with
        the effect of exogenous signals. What is left, with the effect of unknown parameters, is its
        `model_error`.

        Raises:
            InputError: The system has `choices`, `periodic` states or kinks.
        """
        return robust_problem(self, start, horizon, goals, layout, weights)

    def definition(self) -> dict[str, Any]:
        """Return the attributes that define it, without those that are derived on demand.

        Stored runs hold a digest of these, and resume only if it is the same. So `row_kinds`, which
        only labels results, is not among them.
        """
        return {name: x for name, x in vars(self).items() if name not in (*_DERIVED, "row_kinds")}

    def __deepcopy__(self, memo: dict[int, Any]) -> "System":
        """It never changes, so copies of an environment share it and what is compiled from it."""
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Pack the readers, which may be lambdas."""
        readers = {name: cloudpickle.dumps(vars(self)[name]) for name in _READERS}
        return self.definition() | readers | {"row_kinds": self.row_kinds}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "windows" in state:
            vars(self).update(state, **{name: pickle.loads(state[name]) for name in _READERS})
        else:
            vars(self).update(_migrated(state))
        if "row_kinds" not in state:  # it was pickled before there were any
            limits = self._limit_kinds()
            others = (re.sub(r"\[\d+\]$", "", str(name)) for name in self.row_names[len(limits) :])
            vars(self)["row_kinds"] = (*limits, *others)
        self._freeze()

    def _limit_kinds(self) -> list[str]:
        return [self.state_names[i] for i in np.nonzero(np.isfinite(self.limits))[0]]

    def _freeze(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def _of_actions(self, smooth: Smooth) -> Smooth:
        def converted(x: Any, action: Any, *more: Any) -> Any:
            return smooth.function(ca.vertcat(x, self.to_input(action), *more))

        return Smooth(converted, smooth.sizes, smooth.name)

    def _gather(
        self, constraints: Sequence[Constraint], with_limits: bool
    ) -> tuple[tuple[str, ...], Smooth, Array, dict[int, Constraint]]:
        """Return the entries' names, one function of them all, their marks and their sources."""
        nx, size = self.sizes[0], self.layout_size
        state, layout = ca.SX.sym("x", nx), ca.SX.sym("layout", size)
        rows: list[tuple[str, Any, bool]] = []
        sources = {}
        for i, name in enumerate(self.state_names if with_limits else ()):
            low, high = self.limits[i]
            rows += [(f"{name} ≥ {low:g}", low - state[i], True)] if np.isfinite(low) else []
            rows += [(f"{name} ≤ {high:g}", state[i] - high, True)] if np.isfinite(high) else []
        around = np.vstack([self.limits, np.tile([-np.inf, np.inf], (size, 1))])
        for one in constraints if isinstance(constraints, Iterable) else [constraints]:
            if not isinstance(one, Constraint) or one.steps is not None or one.of is not None:
                raise InputError(
                    "Give each constraint as Constraint(name, function), with `concave` if it is, "
                    f"and without `steps` or `of`. This is {one!r}."
                )
            smooth = Smooth(one.function, (nx, size) if size else (nx,), one.name)
            _check_function(smooth, smooth.outputs, "entries")
            graph.check_operations(smooth.function, one.name)
            if graph.returns_truth(smooth.function):
                raise InputError(
                    f"{one.name} returns a comparison. Return a number that must stay at most 0: "
                    "write a - b for a <= b, and b - a for a >= b."
                )
            if one.concave:
                check_concave(smooth, self.limits)
            if one.slopes is not None and not self.windows.repeats(smooth):
                raise InputError(
                    f"{one.name} may jump where a periodic state wraps, so it cannot have "
                    "`slopes`. Leave them out, or let it read that state only through sin and cos."
                )
            smooth = self.windows.extend(smooth, smooth.sizes, around, "constraint")
            for k, entry in enumerate(ca.vertsplit(smooth.function(ca.vertcat(state, layout)))):
                sources[len(rows)] = one
                rows.append(
                    (f"{one.name}[{k}]" if smooth.outputs > 1 else one.name, entry, one.concave)
                )
        if not rows:
            raise InputError("There is no constraint. Give a state finite limits, or add one.")
        names, entries, concave = zip(*rows, strict=True)
        function = ca.Function("rows", [state, layout], [ca.vertcat(*entries)], {"cse": True})
        return names, Smooth(function, (nx, size), "constraints"), np.array(concave), sources

    def _rest_action(self) -> Array:
        middles = np.append(self.prior.mean(axis=1), self.signals.mean(axis=1))

        def drift(action: Array) -> Array:
            point = np.concatenate([self.equilibrium, action, middles])
            return self.step(point[None])[0] - self.equilibrium

        guess = np.zeros(self.sizes[1])
        if not np.isfinite(drift(guess)).all():
            return guess
        if not drift(guess).any():
            return guess
        try:
            with np.errstate(all="ignore"):
                return scipy.optimize.least_squares(drift, guess, gtol=1e-15, xtol=1e-15).x
        except ValueError:  # the dynamics have no slope at the equilibrium
            return guess


@dataclass(frozen=True, eq=False, kw_only=True)
class SystemProblem(Problem):
    """A batch of environments that a `System` describes.

    Attributes:
        layouts: The numbers that describe each one's episode, shape (num_envs, layout_size).
    """

    system: System
    layouts: Array

    parts = Parts(
        tube="shieldgym.shields.system.methods:system_tube",
        estimator="shieldgym.learners.set_membership.system:SystemEstimator",
        filter_model="shieldgym.shields.filters.system:SystemModel",
    )

    def new_measurements(self) -> Array:
        """Return a blank record for each environment. Its sensor is `state`."""
        dtype = measurement_dtype(self.action_size, state=(float, self.system.sizes[:1]))
        return np.zeros(self.num_envs, dtype)


def check_system(system: object) -> System:
    if not isinstance(system, System):
        raise InputError(f"Describe the environment with a shieldgym.System, not {system!r}.")
    return system


def _migrated(state: dict[str, Any]) -> dict[str, Any]:
    """Complete a system that was pickled before there were signals, choices or periodic states."""
    step, sizes, (low, high) = state["step"].function, (*state["sizes"], 0), state["input_limits"].T

    def dynamics(x: Any, u: Any, *more: Any) -> Any:
        return step(ca.vertcat(x, (u - 0.5 * (high + low)) / (0.5 * (high - low)), *more))

    return {name: x for name, x in state.items() if name not in _DERIVED} | {
        "dynamics": Smooth(dynamics, sizes, "dynamics"),
        "step": Smooth(lambda *parts: step(ca.vertcat(*parts)), sizes, "dynamics"),
        "windows": Windows(None, state["state_names"], state["limits"]),
        "signal_names": (),
        "signals": np.zeros((0, 2)),
        "choices": np.zeros((0, len(low))),
        "invariant": None,
        "weighted": True,
        "grid": None,
    }


def _ranges(
    what: str, given: Any, fewest: int, most: int, finite: bool = True
) -> tuple[tuple[str, ...], Array]:
    if not isinstance(given, Mapping):
        raise InputError(f"{what} must map each name to its (least, greatest), not {given!r}.")
    check_integer(f"The number of {what}", len(given), low=fewest, high=most)
    bounds = np.zeros((len(given), 2))
    for k, (name, pair) in enumerate(given.items()):
        try:
            low, high = pair
            bounds[k] = low, high
        except (TypeError, ValueError):
            bounds[k] = np.nan
        if not bounds[k, 0] < bounds[k, 1] or (finite and not np.isfinite(bounds[k]).all()):
            raise InputError(
                f"In {what}, {name} must be two {'finite ' * finite}numbers, the least and then "
                f"the greatest, not {pair!r}."
            )
    return tuple(map(str, given)), bounds


def _choices(given: npt.ArrayLike | None, limits: Array) -> Array:
    if given is None:
        return np.zeros((0, len(limits)))
    size = len(limits)
    choices = check_array("choices", given, (None, size), *([(None,)] if size == 1 else []))
    choices = choices.reshape(-1, size)
    check_integer("The number of choices", len(choices), low=1, high=MAX_CHOICES)
    if (outside := ((choices < limits[:, 0]) | (choices > limits[:, 1])).any(axis=1)).any():
        raise InputError(
            f"The choice {choices[outside.argmax()].tolist()} is beyond the limits in `inputs`, "
            f"{limits.tolist()}."
        )
    return choices


def _kinked(function: Any) -> set[int]:
    """Return the entries that a kink reads. A Jacobian does not show those that only switch."""
    found, nothing = set[int](), frozenset[int]()

    def apply(code: int, *operands: frozenset[int]) -> frozenset[int]:
        if code in graph.KINKS:
            found.update(*operands[: 1 if code == graph.WHERE else None])
        return nothing.union(*operands)

    graph.fold(function, lambda k: frozenset([k]), lambda _: nothing, apply)
    return found


def _weights(name: str, value: npt.ArrayLike | None, limits: Array) -> Array:
    if value is None:
        return np.nan_to_num(np.ptp(limits, axis=1) / 2, posinf=1.0) ** -2.0
    weights = check_bound(name, value, len(limits))
    if not weights.all():
        raise InputError(f"Each of {name} must be above 0, and they are {weights.tolist()}.")
    return weights


def _check_function(smooth: Smooth, outputs: int, what: str) -> None:
    function = smooth.function
    if smooth.outputs != outputs:
        raise InputError(f"{smooth.name} returns {smooth.outputs} numbers for {outputs} {what}.")
    for k in range(function.n_instructions()):
        if function.instruction_id(k) == ca.OP_CONST and np.isnan(function.instruction_constant(k)):
            raise InputError(
                f"{smooth.name} holds NaN. The math module turns symbols into NaN: use CasADi's "
                "functions, such as casadi.sin."
            )
