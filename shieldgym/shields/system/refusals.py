"""Why the automatic tube refuses a start, from the cross-section at which its backup failed."""

from types import SimpleNamespace

import casadi as ca
import numpy as np

from shieldgym.arrays import Array
from shieldgym.models.system import System
from shieldgym.shields.system import sweeps
from shieldgym.shields.system.cells.boxes import AXES
from shieldgym.shields.system.sections import below_tangent, stops
from shieldgym.shields.system.terminal_set import causes


def explain(system: System, state: Array, layout: Array, node: Array, most_steps: int) -> str:
    """Name the cause, and what may cure it. The node's `excess` is that of the constraints."""
    steps, shown = round((system.horizon or 0) - node["steps_left"]), state.round(4).tolist()
    values, worst, smooth = _rows(system, node["position"], node["radii"], layout)
    if system.path:
        worst = _rows(system, node["middle"], node["sweep"], layout)[1]
        if system.steepest:
            line = SimpleNamespace(**{name: ca.DM(node[name]) for name in sweeps.FIELDS})
            found = sweeps.worst_on_line(system, line, ca.DM(layout.ravel()))[0]
            worst[list(system.steepest)] = np.nan_to_num(found.full().ravel())
    where, names = f"From the state {shown}, the backup", system.row_names
    goal, uncertain = "that set" if system.invariant else "rest", causes(system, choices=False)
    narrower = f" Tighten what you stated of {uncertain}, if that stays true."
    narrower *= uncertain != "rounding"
    if system.horizon and steps > 1:
        narrower += " A shorter `horizon` may pass, but the guarantee then ends sooner."
    gridded = system.horizon and system.grid and not system.layout_size and len(state) <= AXES
    endless = " Without `horizon`, a grid of safe states is tried too." * bool(gridded)

    if not np.isfinite(node["action"]).all():
        return f"{where} gives an input that is not finite. Look for a division by zero in it."
    if values.max() > 0:
        if steps == 0:
            return f"The state {shown} itself breaks {names[values.argmax()]}."
        other = "another `backup`" if system.backup else "a `backup` of your own"
        return (
            f"{where} breaks {names[values.argmax()]} after {steps} step(s). Another law may still "
            f"save it. Start farther from that constraint, or give {other}.{endless}"
        )
    if not np.isfinite(np.append(node["position"], node["radii"])).all():
        return (
            f"{where} comes to where the model is not finite, or the tube grows without bound, "
            f"after {steps} step(s). Look for a division by zero or a root of a negative number."
        )
    smooth &= _rows(system, system.equilibrium, node["radii"], layout)[2]
    if not smooth.all() and not worst.max() > 0:
        return (
            f"{where} may stop where {names[smooth.argmin()]} has no derivative. "
            "Write a distance from there as its square."
        )
    if not node["excess"] <= 0:
        worst[np.flatnonzero(stops(system)[np.isfinite(system.limits)]) if steps else []] = -np.inf
        name = names[worst.argmax()]
        if steps == 0:
            blur = "the noise" if system.noise.any() else "rounding"
            return f"At the state {shown}, {blur} leaves open whether it keeps {name}."
        cause = f"may break {name} after {steps} step(s)"
    elif np.isnan(node["fresh"]) or _too_wide(system, node):
        cause = f"loses track of which turn a periodic state is in, after {steps} step(s)"
    elif node["reserve"].max() > 1:
        cause = f"may need more {system.input_names[node['reserve'].argmax()]} than there is"
    else:
        end = "the set that `invariant` describes" if system.invariant else "a terminal set"
        if system.brake and node["distance"] > 1:
            return (
                f"{where} cannot bring it to a stop. The inputs may be too weak to hold it there."
            )
        if node["distance"] > 1:
            return (
                f"{where} does not reach {end} within {most_steps} steps. Start nearer to {goal}."
            )
        cause = f"reaches {end}, but cannot be shown to stay there and keep every constraint"
    return f"{where} {cause}. Start farther from the constraints.{narrower}{endless}"


def _rows(system: System, state: Array, radii: Array, layout: Array) -> tuple[Array, Array, Array]:
    """Return each constraint at a state, about its worst in a box, and whether it has a slope."""
    point, radii = np.append(state, layout), np.append(radii, 0 * layout)
    with np.errstate(all="ignore"):
        values, slopes = system.rows(point[None])[0], system.rows.jacobians(point[None])[0]
        bends = system.curved_rows.remainder(point, radii).full().ravel()
        slopes = slopes[:, : len(state)]
        bends[below_tangent(system, layout.ravel()).full().ravel() > 0] = 0.0
        for k, steepest in system.steepest.items():
            slopes[k] = steepest
        worst = values + np.abs(slopes) @ radii[: len(state)] + bends
    return values, np.where(worst < np.inf, worst, 0.0), np.isfinite(slopes).all(axis=1)


def _too_wide(system: System, node: Array) -> bool:
    """Say whether a reading could lie either way round from LQR's target."""
    away = np.abs(system.windows.shortest(node["position"] - node["target"])) + node["radii"]
    wide = system.windows.circular & (away + system.noise >= system.windows.periods / 2)
    return bool(node["backing"] and system.backup is None and wide.any())
