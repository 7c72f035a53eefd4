"""Proving that a CasADi function is concave from how it is written, or showing that it is not.

The proof applies the rules for composing convex functions to each node of the graph (Grant, Boyd
and Ye, "Disciplined Convex Programming"). One more rule covers norms and soft maxima: for p ≥ 1, if
the p-th roots of some nonnegative terms are convex, so is the p-th root of their sum.
"""

import functools
import math
import warnings
from dataclasses import dataclass, replace
from typing import Any, Literal

import casadi as ca
import numpy as np

from shieldgym.arrays import Array
from shieldgym.errors import InputError
from shieldgym.models.symbolic.intervals import IntervalFunction, check_smooth
from shieldgym.models.symbolic.smooth import Smooth

_POWERS = {ca.OP_SQ: 2.0, ca.OP_SQRT: 0.5, ca.OP_INV: -1.0}
_WAVY = (ca.OP_SIN, ca.OP_COS, ca.OP_TAN, ca.OP_TANH, ca.OP_ATAN, ca.OP_ASIN)
_CHORDS = 4096  # that the search for a counter-example tries
_FARTHEST = 1e3  # that it goes from the middle, where there is no limit


@dataclass(frozen=True, eq=False)
class _Node:
    """What is proved of one expression, as a function of the state within its box.

    Attributes:
        root: If above 0, it is nonnegative and its `root`-th root is convex. At infinity, its
            logarithm is.
        degree: As a polynomial in the state and the layout together.
        moves: Whether it depends on the state.
        power: A node and an exponent, if it is a whole power of that node.
        clips: A node, if it is that node clipped to fixed bounds.
        overshoots: Whether it is how far a linear expression lies beyond fixed bounds.
        needs: Expressions of the layout that the proof takes to be positive.
    """

    value: Any
    low: float = -math.inf
    high: float = math.inf
    convex: bool = False
    concave: bool = False
    root: float = 0.0
    degree: float = math.inf
    moves: bool = True
    power: "tuple[_Node, float] | None" = None
    clips: "_Node | None" = None
    overshoots: bool = False
    needs: tuple[Any, ...] = ()


def proved_concave(smooth: Smooth, box: Array) -> Any:
    """Return a CasADi function of the layout, which is 1 for each entry that is proved concave.

    `box` holds the least and the greatest of each state. Any further arguments are the layout.
    """
    point, nodes = _prove(smooth, box)
    proved = [
        functools.reduce(ca.logic_and, (x > 0 for x in node.needs), ca.SX(float(node.concave)))
        for node in nodes
    ]
    return ca.Function("proved", [point[len(box) :, 0]], [ca.vertcat(*proved)])


def check_concave(smooth: Smooth, box: Array, around: Array | None = None) -> bool:
    """Say whether every entry is proved concave in a box. Refuse one that is seen not to be.

    Where the box has no limit, the search goes out from the rows of `around`. The layouts to come
    are not known, so it leaves out an entry that may be concave for some of them.
    """
    (point, nodes), size = _prove(smooth, box), len(box)
    for k, node in enumerate(nodes):
        if node.concave:
            continue
        hessian = ca.hessian(node.value, point[:size])[0]
        if (node.convex and not node.needs) or not ca.depends_on(hessian, point[size:, 0]):
            _refute(smooth, k, box, around)
    return all(node.concave and not node.needs for node in nodes)


def judge_promise(smooth: Smooth, box: Array, start: Array) -> Literal["proved", "idle", "trusted"]:
    """Judge a promise of concavity that a proof must cover everywhere, and a refusal in the box.

    An unproved one is idle if the curvature can be bounded. It is then refused only for a convex
    function, since any other may be concave wherever it matters.
    """
    nodes = _prove(smooth, np.tile([-np.inf, np.inf], (len(start), 1)))[1]
    if all(node.concave for node in nodes):
        return "proved"
    try:
        check_smooth(smooth.function, smooth.name)
    except InputError:
        check_concave(smooth, box, start[None])
        warnings.warn(
            f"{smooth.name} is marked concave, which sampling did not refute and its form does not "
            "prove. Its curvature cannot be bounded, so NRTO-LE's margins rest on that promise.",
            stacklevel=2,
        )
        return "trusted"
    for k, node in enumerate(nodes):
        if node.convex and not node.concave:
            _refute(smooth, k, box, start[None])
    return "idle"


def _refute(smooth: Smooth, entry: int, box: Array, around: Array | None) -> None:
    """Look along chords of all lengths for a middle that is lower than the mean of the ends."""
    random, (low, high) = np.random.default_rng(0), box.T
    shape, bounded = (_CHORDS, len(box)), np.isfinite(box).all(axis=1)
    near = np.clip(0.0 if around is None else random.choice(around, _CHORDS), low, high)
    middle = np.where(bounded, box.clip(-1e300, 1e300).mean(axis=1), near)
    far = np.where(bounded, (high - low) / 2, _FARTHEST ** random.uniform(-1, 1, (_CHORDS, 1)))
    starts = middle + far * random.uniform(-1, 1, shape)
    steps = far * random.uniform(-1, 1, shape) * 10 ** random.uniform(-3, 0, (_CHORDS, 1))
    steps *= random.random(shape) < random.random((_CHORDS, 1))
    a, b = starts.clip(low, high), (starts + steps).clip(low, high)
    layout = np.tile(random.uniform(0.5, 1.5, sum(smooth.sizes) - len(box)), (_CHORDS, 1))
    values = np.array([smooth(np.hstack([x, layout]))[:, entry] for x in (a, b, (a + b) / 2)])
    with np.errstate(all="ignore"):
        dips = (values[:2].mean(axis=0) - values[2]) / (1 + np.abs(values).max(axis=0))
    if dips[k := np.where(np.isfinite(dips), dips, 0).argmax()] > 1e-7:
        name = f"{smooth.name}[{entry}]" if smooth.outputs > 1 else smooth.name
        given = f" with the layout {layout[0].tolist()}," * bool(layout.size)
        raise InputError(
            f"{name} is marked concave, and is not:{given} it is {values[0, k]:.9g} at "
            f"{a[k].tolist()} and {values[1, k]:.9g} at {b[k].tolist()}, but only "
            f"{values[2, k]:.9g} halfway between. Remove concave=True, which is for keeping out of "
            "a convex region, and not for keeping within one."
        )


def _prove(smooth: Smooth, box: Array) -> tuple[Any, list[_Node]]:
    """Return the function's symbols, and a node for each of its entries."""
    function = smooth.function
    point, values = function.sx_in(0), iter(ca.vertsplit(function.instructions_sx()))
    state, slots, entries = point[: len(box)], dict[int, _Node](), dict[int, _Node]()
    with np.errstate(all="ignore"):
        for k, value in zip(range(function.n_instructions()), values, strict=True):
            code, sources = function.instruction_id(k), function.instruction_input(k)
            target = function.instruction_output(k)[-1]
            if code == ca.OP_OUTPUT:
                entries[target] = _as_quadratic(slots[sources[0]], state)
                continue
            if code == ca.OP_CONST:
                number = function.instruction_constant(k)
                node = _Node(value, number, number, degree=0, moves=False)
            elif code == ca.OP_INPUT and sources[1] < len(box):
                low, high = box[sources[1]]
                node = _Node(point[sources[1]], low, high, True, True, degree=1)
            elif code == ca.OP_INPUT:
                node = _Node(point[sources[1]], degree=1, moves=False)
            else:
                node = _combine(code, value, [slots[j] for j in sources], state)
            slots[target] = _completed(node)
    return point, [entries[k] for k in sorted(entries)]


def _completed(node: _Node) -> _Node:
    """Add what follows from the rest."""
    low, high = (node.low, node.high) if node.low <= node.high else (-math.inf, math.inf)
    root = math.inf if low >= 0 and not node.moves else max(node.root, node.convex and low >= 0)
    convex, concave = node.convex or root >= 1 or not node.moves, node.concave or not node.moves
    return replace(node, low=low, high=high, convex=convex, concave=concave, root=root)


def _combine(code: int, value: Any, operands: list[_Node], state: Any) -> _Node:
    a, b = operands[0], operands[-1]
    degree = {
        **dict.fromkeys((ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE), max(a.degree, b.degree)),
        **dict.fromkeys((ca.OP_MUL, ca.OP_SQ), a.degree + b.degree),
        ca.OP_DIV: math.inf if b.degree else a.degree,
    }.get(code, math.inf)
    if degree > 2:
        a, b = (_as_quadratic(x, state) for x in (a, b))
    node = _apply(code, a, b)
    for one, other in ((a, b), (b, a)):
        if code in (ca.OP_FMIN, ca.OP_FMAX) and not other.moves:
            node = replace(node, clips=one.clips or one)
        if code == ca.OP_SUB and other.clips is one:
            node = replace(node, overshoots=one.convex and one.concave)
    needs = tuple({id(x): x for x in (*a.needs, *b.needs, *node.needs)}.values())
    return replace(node, value=value, degree=degree, moves=a.moves or b.moves, needs=needs)


def _apply(code: int, a: _Node, b: _Node) -> _Node:
    if code in _POWERS or (code in (ca.OP_POW, ca.OP_CONSTPOW) and b.degree == 0):
        return _power(a, _POWERS.get(code, b.low))
    match code:
        case ca.OP_ADD | ca.OP_TWICE:
            bends = a.convex and b.convex, a.concave and b.concave
            root = min(a.root, b.root)
            return _Node(None, a.low + b.low, a.high + b.high, *bends, root if root >= 1 else 0.0)
        case ca.OP_SUB:
            return _apply(ca.OP_ADD, a, _negated(b))
        case ca.OP_NEG:
            return _negated(a)
        case ca.OP_MUL:
            return _product(a, b)
        case ca.OP_DIV:
            return _quotient(a, b)
        case ca.OP_FMAX:
            return _Node(None, max(a.low, b.low), max(a.high, b.high), a.convex and b.convex)
        case ca.OP_FMIN:
            return _negated(_apply(ca.OP_FMAX, _negated(a), _negated(b)))
        case ca.OP_HYPOT:
            squares = (_completed(_power(x, 2.0)) for x in (a, b))
            return _power(_completed(_apply(ca.OP_ADD, *squares)), 0.5)
        case ca.OP_FABS:
            return _magnitude(a)
        case ca.OP_EXP:
            return _Node(None, np.exp(a.low), np.exp(a.high), root=math.inf if a.convex else 0.0)
        case ca.OP_LOG if a.low >= 0:
            return _Node(None, np.log(a.low), np.log(a.high), a.root == math.inf, a.concave)
    return _wavy(code, a) if code in _WAVY else _Node(None)


def _negated(a: _Node) -> _Node:
    value = None if a.moves else -a.value
    return _completed(_Node(value, -a.high, -a.low, a.concave, a.convex, moves=a.moves))


def _magnitude(a: _Node) -> _Node:
    if a.low >= 0 or a.high <= 0:
        return a if a.low >= 0 else _negated(a)
    convex = a.overshoots or (a.convex and a.concave)
    return _completed(_Node(None, 0.0, max(-a.low, a.high), convex))


def _product(a: _Node, b: _Node) -> _Node:
    (first, m), (second, n) = a.power or (a, 1.0), b.power or (b, 1.0)
    if first is second:
        return _power(first, m + n)
    a, b = (b, a) if b.moves else (a, b)
    needs: tuple[Any, ...] = ()
    if a.moves and not b.moves and b.low < 0 < b.high and not (a.convex and a.concave):
        b, needs = replace(b, low=0.0), (b.value,)
    ends = [x * y if x and y else 0.0 for x in (a.low, a.high) for y in (b.low, b.high)]
    node = _Node(None, min(ends), max(ends), needs=needs)
    if b.moves:
        return node
    if b.low >= 0:
        return replace(node, convex=a.convex, concave=a.concave, root=a.root)
    a = _negated(a)
    straight = a.convex and a.concave
    return replace(node, convex=a.convex, concave=a.concave) if b.high <= 0 or straight else node


def _quotient(a: _Node, b: _Node) -> _Node:
    if b.high < 0:
        a, b = _negated(a), _negated(b)
    value = None if b.moves else 1 / b.value
    return _product(a, _completed(replace(_power(b, -1.0), value=value, moves=b.moves)))


def _power(a: _Node, exponent: float) -> _Node:
    """Where a fraction or a pole makes it undefined for part of the range, nothing is proved."""
    base, times = a.power or (a, 1.0)
    whole = exponent > 0 and exponent.is_integer()
    power = (base, times * exponent) if whole else None
    if whole and times * exponent % 2 == 0:
        a, exponent = _magnitude(base), times * exponent
    if a.low < 0:
        odd = whole and exponent % 2 == 1
        low, high = np.power([a.low, a.high], exponent) if odd else (-math.inf, math.inf)
        return _Node(None, low, high, power=power)
    low, high = sorted(np.power([abs(a.low), abs(a.high)], exponent))
    if exponent <= 0:
        return _Node(None, low, high, root=math.inf if a.concave and a.low > 0 else 0.0)
    concave = a.concave and exponent <= 1
    return _Node(None, low, high, concave=concave, root=a.root * exponent, power=power)


def _wavy(code: int, a: _Node) -> _Node:
    """Go by the signs of the function's slope and curvature over its argument's range."""
    x = ca.SX.sym("x")
    value = ca.SX.unary(code, x)
    curvature, slope = ca.hessian(value, x)
    enclose = IntervalFunction(ca.Function("signs", [x], [ca.vertcat(value, slope, curvature)]))
    ends, slopes, bends = enclose(np.array([[a.low]]), np.array([[a.high]]))[0]
    straight, rises, falls = a.convex and a.concave, slopes[0] >= 0, slopes[1] <= 0
    convex = bends[0] >= 0 and (straight or (rises and a.convex) or (falls and a.concave))
    concave = bends[1] <= 0 and (straight or (rises and a.concave) or (falls and a.convex))
    return _Node(None, ends[0], ends[1], bool(convex), bool(concave))


def _as_quadratic(node: _Node, state: Any) -> _Node:
    """Judge a quadratic by its matrix, since cross terms hide its shape from the other rules."""
    if node.degree != 2 or not node.moves or node.root >= 2 or node.concave:
        return node
    symbols = ca.vertcat(*ca.symvar(node.value))
    hessian, slope = ca.hessian(node.value, symbols)
    own = ca.hessian(node.value, state)[0]
    matrix = ca.blockcat([[hessian, slope], [slope.T, 2 * node.value]])
    own, matrix = (x.full() for x in ca.Function("matrices", [symbols], [own, matrix])(0))
    if _semidefinite(matrix):  # a sum of squares
        return replace(node, low=max(node.low, 0.0), convex=True, root=2.0)
    return replace(node, convex=node.convex or _semidefinite(own), concave=_semidefinite(-own))


def _semidefinite(matrix: Array) -> bool:
    """Say whether no eigenvalue is below zero by more than rounding, on a unit diagonal."""
    scales = np.sqrt(np.abs(np.diag(matrix))).clip(1e-100)
    scaled = matrix / np.outer(scales, scales)
    return bool(np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled).min() >= -1e-14)
