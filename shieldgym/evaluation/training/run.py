"""Training an agent behind a shield, and counting what happens meanwhile."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from shieldgym import registry
from shieldgym.errors import InputError, check_choice, check_integer, import_extra
from shieldgym.evaluation import provenance
from shieldgym.evaluation.comparison.fingerprint import fingerprint, fingerprints_of_setup
from shieldgym.evaluation.training.batch import Batch
from shieldgym.evaluation.training.choices import columns_for, features_for, tuning_for
from shieldgym.evaluation.training.folder import opened, stored_recipe
from shieldgym.evaluation.training.loop import Callback, Run, policy_of
from shieldgym.factory.environments import choose_wrappers, make_sb3
from shieldgym.factory.shields import choose_shield
from shieldgym.files import PathLike
from shieldgym.imports import load, name_of
from shieldgym.learners.policy import Policy
from shieldgym.wrappers import stack
from shieldgym.wrappers.shielded import Shielding


def train(
    env_id: str,
    algo: str = "ppo",
    shield: Any = "default",
    *,
    steps: int | None = None,
    out: PathLike | None = None,
    seed: int = 0,
    num_envs: int | None = None,
    tuning: Mapping[str, Any] | None = None,
    shield_options: Mapping[str, Any] | None = None,
    wrappers: Iterable[Any] = (),
    overwrite: bool = False,
    progress: bool = True,
    recipe: str | None = None,
    callback: Callback | None = None,
    dry_run: bool = False,
    **keywords: Any,
) -> Policy:
    """Train an agent. Its `training` attribute counts the violations on the way.

    Args:
        env_id: A registered environment, with a `Box` or a `Discrete` action space.
        algo: "ppo", "sac", or one of the unshielded baselines "ppo-pid", "sac-lagrangian",
            "ppo-penalty" and "ppo-lagrangian".
        shield: Any that `make` takes. The default is the environment's first certified one, and
            none for a baseline.
        steps: How many steps to train for, rounded up to whole rollouts. With `num_envs`, it is
            tuned for each environment.
        out: A folder for the policy, a checkpoint every 30 s, a CSV file of the episodes and
            TensorBoard's logs. A run that was stopped goes on from there when it is started again
            with the same settings.
        tuning: Other settings of `shieldgym.learners.rl.tuning.Tuning`, by name.
        wrappers: Gymnasium wrappers to put outside the shield, as for `make_vec`.
        recipe: "teach" teaches the policy to do without its shield, and "plain" lets it lean on
            it. The default is that of the folder's checkpoint, or else "teach". For "ppo-penalty"
            and "ppo-lagrangian" it is "plain".
        callback: Is given a `TrainingEpisode` whenever one ends. If it returns False, training
            stops there, and can go on later.
        dry_run: Only check the arguments. The policy is untrained, and its `training` holds the
            settings with every default filled in. Nothing is written.
        **keywords: Passed to `shieldgym.make_vec`.

    Returns:
        The policy, whose actions are in the environment's own units.

    Raises:
        InputError: An argument cannot be used, or `out` holds another run.
    """
    entry, outside = registry.environment(env_id), choose_wrappers(wrappers)
    check_choice("algorithm", algo, registry.ALGORITHMS)
    seed = check_integer("seed", seed, low=0, high=2**32 - 1)
    sizes = {key: x for key, x in (("steps", steps), ("num_envs", num_envs)) if x is not None}
    given = {**(tuning or {}), **sizes}
    if callback is not None and not callable(callback):
        raise InputError(
            f"callback must be a function of one finished episode, not {callback!r}. For "
            "Stable-Baselines3's own callbacks, give shieldgym.make_sb3 to a model of your own."
        )
    import_extra("stable_baselines3", "rl")
    learner_class = load(registry.ALGORITHMS[algo])
    if recipe is None:
        recipe = (None if out is None or overwrite else stored_recipe(out)) or learner_class.recipe
    if shield == "default" and not learner_class.shielded:
        shield = None
    choice = choose_shield(shield, entry).with_options(shield_options)
    own_shields = {} if choice.is_built_in else {choice.name: choice}
    digests = fingerprints_of_setup(entry, own_shields, outside, keywords)
    with contextlib.ExitStack() as held:
        # An environment's `teaching` is tuned for its features. Where those do not suit the
        # scenario or the wrappers, the recipe's general settings take its place.
        for general in (False, True):
            held.close()
            flags = {"shielded": choice.source is not None, "general": general}
            chosen = tuning_for(entry, algo, recipe, given, keywords, **flags)
            cut = (
                {} if chosen.episode_steps is None else {"max_episode_steps": chosen.episode_steps}
            )
            made_with = {**cut, **keywords}
            envs = make_sb3(entry.name, chosen.num_envs, choice, wrappers=outside, **made_with)
            held.callback(envs.close)
            batch, single = Batch(envs), stack.shielded_stack(envs.native)
            features = features_for(chosen, batch, given=general or "features" in given)
            if features is not None or chosen.features is None:
                break
        if batch.choices is not None and not learner_class.takes_choices:
            raise InputError(
                f"{algo} needs continuous actions, and {entry.name} has discrete ones. Use "
                f"{'ppo' if learner_class.shielded else 'ppo-pid'}."
            )
        chosen, columns = columns_for(chosen, batch, given="inputs" in given)
        others = dataclasses.asdict(chosen)
        settings = {
            "env": entry.name,
            "algo": algo,
            "recipe": recipe,
            "shield": choice.name,
            "shield_options": provenance.plain(choice.options),
            "wrappers": [name_of(wrapper) for wrapper in outside] or None,
            "keywords": provenance.environment_settings(single, made_with),
            "seed": seed,
            "num_envs": int(others.pop("num_envs")),
            "requested_steps": int(others.pop("steps")),
            "tuning": provenance.plain(others),
        }
        folder, options = None, provenance.resolved_options(single)
        if out is not None and not dry_run:
            folder = held.enter_context(opened(out, settings, overwrite, options))
        if features is not None and not features.path().startswith("shieldgym."):
            digests["the features"] = fingerprint(type(features))
        shielding = stack.find(single, Shielding)
        settings |= {
            "has_proof": shielding is not None and shielding.shield.has_proof,
            "input_wrappers": stack.input_wrappers(envs.native),
            "fingerprints": digests,
        }
        learner = learner_class(batch, seed, chosen, features, columns)
        if dry_run:
            return dataclasses.replace(policy_of(learner, batch), training=settings)
        policy = Run(learner, batch, settings, folder, callback).finish(progress)
        _warn_of_withdrawal(policy.training, entry.system and entry.system.horizon)
        return policy


def _warn_of_withdrawal(record: Mapping[str, Any], horizon: int | None) -> None:
    if record["has_proof"] and record["uncertified_steps"]:
        late = f"episodes went on beyond the System's horizon of {horizon} steps, or "
        warnings.warn(
            f"{record['shield']} withdrew its guarantee on {record['uncertified_steps']:,} of "
            f"{record['steps']:,} steps, because {late * bool(horizon)}the environment did not "
            "keep to the shield's assumptions. If you described it with a System, test that with "
            "shieldgym.check_model.",
            stacklevel=3,
        )
