"""Where the modules and names of earlier releases are now. Their old paths still import."""

import importlib
import pkgutil
import sys
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = "shieldgym."
MOVES = {
    "controllers.arm_pilots": "controllers.baselines.franka",
    "controllers.arm_tracker": "controllers.nrto.franka_tracker",
    "controllers.baselines": "controllers.baselines.drag_quadrotor",
    "controllers.collection.pilots": "controllers.baselines.collector",
    "controllers.forest_pilots": "controllers.baselines.forest",
    "controllers.pilots": "controllers.baselines.course",
    "controllers.terrain_pilots": "controllers.baselines.terrain",
    "envs.base": "envs.core.base",
    "envs.batched": "envs.core.batched",
    "envs.overlay": "envs.viewer.overlay",
    "envs.panel": "envs.viewer.panel",
    "envs.plant": "envs.core.plant",
    "envs.registration": "factory.registration",
    "envs.rendering": "envs.viewer.rendering",
    "envs.scenarios": "envs.core.scenarios",
    "envs.scene": "envs.viewer.scene",
    "envs.scenery": "envs.core.scenery",
    "envs.single": "envs.core.single",
    "envs.stream": "envs.core.stream",
    "envs.trail": "envs.viewer.trail",
    "envs.vector": "envs.core.vector",
    "envs.window": "envs.viewer.window",
    "envs.window_process": "envs.viewer.window_process",
    "evaluation.charts": "evaluation.report.charts",
    "evaluation.cluster": "evaluation.workers.cluster",
    "evaluation.comparison": "evaluation.comparison.run",
    "evaluation.confidence": "evaluation.statistics.confidence",
    "evaluation.dispatch": "evaluation.workers.dispatch",
    "evaluation.entrants": "evaluation.comparison.agents",
    "evaluation.episode": "evaluation.comparison.episode",
    "evaluation.episode_table": "evaluation.comparison.episode_table",
    "evaluation.export": "evaluation.report.export",
    "evaluation.fingerprint": "evaluation.comparison.fingerprint",
    "evaluation.forest_flights": "evaluation.reproductions.forest_flights",
    "evaluation.journal": "evaluation.comparison.journal",
    "evaluation.plots": "evaluation.report.plots",
    "evaluation.processes": "evaluation.workers.processes",
    "evaluation.progress": "progress",
    "evaluation.report": "evaluation.report.page",
    "evaluation.runner": "evaluation.comparison.runner",
    "evaluation.shield_plots": "evaluation.report.shield_plots",
    "evaluation.summary": "evaluation.statistics.summary",
    "evaluation.tables": "evaluation.report.tables",
    "evaluation.tally": "evaluation.training.tally",
    "evaluation.trace": "evaluation.comparison.trace",
    "evaluation.training": "evaluation.training.run",
    "evaluation.training_folder": "evaluation.training.folder",
    "evaluation.worker": "evaluation.workers.worker",
    "factory": "factory.environments",
    "learners.affine_fit": "learners.fitting.affine",
    "learners.drag_fit": "learners.fitting.drag",
    "learners.ellipsoid_fit": "learners.fitting.ellipsoid",
    "learners.gp_fit": "learners.fitting.gp",
    "learners.load_monitor": "learners.set_membership.collector",
    "learners.local_field": "learners.set_membership.terrain",
    "learners.payload": "learners.set_membership.franka",
    "learners.rotor_drag": "learners.set_membership.forest",
    "learners.set_membership": "learners.set_membership.drag_quadrotor",
    "learners.system_sets": "learners.set_membership.system",
    "learners.width_prediction": "learners.set_membership.width_prediction",
    "models.affine": "models.terrain.affine",
    "models.arm": "models.franka.dynamics",
    "models.arm_bounds": "models.franka.bounds",
    "models.arm_geometry": "models.franka.geometry",
    "models.arm_planning": "models.franka.planning",
    "models.arm_problem": "models.franka.problem",
    "models.chart": "models.collector.seen_ground",
    "models.collector": "models.collector.problem",
    "models.course": "models.course.problem",
    "models.course_system": "models.course.system",
    "models.drag": "models.drag_quadrotor.problem",
    "models.drag_set": "models.drag_quadrotor.drag_set",
    "models.ellipsoid": "models.robust.ellipsoid",
    "models.forest": "models.forest.problem",
    "models.geometry": "models.numerics.geometry",
    "models.intervals": "models.symbolic.intervals",
    "models.joints": "models.franka.joints",
    "models.linearisation": "models.robust.linearisation",
    "models.native": "models.symbolic.native",
    "models.plane": "models.numerics.plane",
    "models.planning": "models.robust.planning",
    "models.polygon": "models.numerics.polygon",
    "models.remainder": "models.symbolic.remainder",
    "models.robust_problem": "models.robust.problem",
    "models.shapes": "models.numerics.shapes",
    "models.smooth": "models.symbolic.smooth",
    "models.terrain": "models.terrain.problem",
    "models.vec3": "models.numerics.vec3",
    "models.vehicles": "models.course.vehicles",
    "shields.arm_error": "shields.franka.tracking_error",
    "shields.arm_node": "shields.franka.node",
    "shields.arm_tracking": "shields.franka.robust_policy",
    "shields.arm_tube": "shields.franka.tube",
    "shields.candidates": "shields.gatekeeper.candidates",
    "shields.certificate": "shields.robust_policy.certificate",
    "shields.closed_loop": "shields.system.closed_loop",
    "shields.collector_tube": "shields.collector.tube",
    "shields.drag_error": "shields.drag_quadrotor.tracking_error",
    "shields.drag_tube": "shields.drag_quadrotor.tube",
    "shields.filters.described": "shields.filters.system",
    "shields.forest_funnel": "shields.forest.funnel",
    "shields.forest_tube": "shields.forest.tube",
    "shields.gatekeeper": "shields.gatekeeper.shield",
    "shields.projection": "shields.gatekeeper.projection",
    "shields.search": "shields.gatekeeper.search",
    "shields.sliding": "shields.gatekeeper.sliding",
    "shields.steering": "shields.robust_policy.shield",
    "shields.system_flow": "shields.system.flow",
    "shields.system_tube": "shields.system.tube",
    "shields.terminal_set": "shields.system.terminal_set",
    "shields.terrain_tube": "shields.terrain.tube",
    "shields.tube": "shields.gatekeeper.tube",
    "wrappers.guard": "wrappers.shielded",
    "controllers.baselines:RandomAgent": "controllers.baselines.uniform",
    "envs.base:RENDER_MODES": "envs.viewer.viewer",
    "envs.plant:STATE_LIMIT": "envs.core.outcome",
    "envs.vector:MAX_ENVS": "envs.core.host",
    "evaluation.entrants:Imported": "imports",
    "evaluation.episode:Stopwatch": "evaluation.comparison.recorder",
    "factory:NO_SHIELD": "registry",
    "factory:add_wrappers": "factory.shields",
    "factory:agent_names": "factory.agents",
    "factory:make_agent": "factory.agents",
    "jit:Record": "arrays",
    "jit:pack": "arrays",
    "jit:record": "arrays",
    "models.chart:CHART": "models.collector.seen_ground:GROUND_MAP",
    "models.drag:GRAVITY": "models.constants",
    "shields.sliding:SLACK": "shields.rounding",
    "wrappers.guard:Guard": "wrappers.shielded:Shielding",
}
"""From an old `module`, or from `module:name` if that name went elsewhere, to the new module.

A name that also changed is given as `module:name` on both sides.
"""


def forwarding(old_path: str) -> Callable[[str], Any]:
    """Return a `__getattr__` for the module at this path, which finds the names that it held."""
    old = old_path.removeprefix(_PACKAGE)

    def find(name: str) -> Any:
        place = MOVES.get(f"{old}:{name}", MOVES.get(old))
        # `from package import submodule` asks the package first, and must then find nothing.
        submodules = pkgutil.iter_modules(vars(sys.modules[old_path]).get("__path__", []))
        if place is None or name.startswith("__") or name in (one.name for one in submodules):
            raise AttributeError(f"module {old_path!r} has no attribute {name!r}")
        module, _, new_name = place.partition(":")
        return getattr(importlib.import_module(_PACKAGE + module), new_name or name)

    return find


class OldPaths(MetaPathFinder, Loader):
    """Imports a stand-in for a module that has moved. It belongs last in `sys.meta_path`."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        moved = name.startswith(_PACKAGE) and name.removeprefix(_PACKAGE) in MOVES
        return ModuleSpec(name, self) if moved else None

    def exec_module(self, module: ModuleType) -> None:
        new = importlib.import_module(_PACKAGE + MOVES[module.__name__.removeprefix(_PACKAGE)])
        public = [name for name in vars(new) if not name.startswith("_")]
        module.__dict__.update(__getattr__=forwarding(module.__name__), __all__=public)
