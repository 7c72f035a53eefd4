"""Turning the many ways of naming a shield into one, and putting it around an environment."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from shieldgym import registry
from shieldgym.errors import InputError, check_choice, check_flag
from shieldgym.imports import Imported, is_import_path, load, name_of
from shieldgym.registry import NO_SHIELD, Environment, ShieldEntry
from shieldgym.shields.protocol import Shield
from shieldgym.shields.safety_filter import SafetyFilter
from shieldgym.wrappers import Filtered, SetMembership, ShieldWrapper, stack
from shieldgym.wrappers.shielded import Shielding
from shieldgym.wrappers.watched import watch

_FORMS = (
    "a name, a (name, options) pair, a subclass of shieldgym.SafetyFilter, a module:attribute, or "
    "a function from an environment to a wrapped one"
)


@dataclass(frozen=True)
class ShieldChoice:
    """A shield with its options, in a form that any process can build.

    Attributes:
        source: What `imports.load` turns into a class or a function. None is no shield.
        certified: Whether it was registered as having a proof.
    """

    name: str = NO_SHIELD
    source: object = None
    options: Mapping[str, Any] = field(default_factory=dict)
    certified: bool = False

    @property
    def takes_batches(self) -> bool:
        """Whether one shield can cover a vector environment. Otherwise each copy needs its own."""
        source = load(self.source)
        if _derives(source, ShieldWrapper):
            return "vector_class" in vars(source)  # an inherited one lacks the subclass's code
        return source is None or _derives(source, SafetyFilter) or _derives(source, Shield)

    @property
    def is_built_in(self) -> bool:
        """Whether it is no shield, or one of this package's by its own name."""
        ours = isinstance(self.source, Imported) and self.source.is_ours
        return self.source is None or (ours and self.name in registry.SHIELDS)

    def with_options(self, options: Mapping[str, Any] | None) -> "ShieldChoice":
        """Add options that the choice does not already have."""
        if not isinstance(options, Mapping | None):
            raise InputError(f"A shield's options must be a dictionary, not {options!r}.")
        return replace(self, options={**(options or {}), **self.options})

    def apply(self, env: Any, identify: bool) -> Any:
        """Put identification and the shield around a single or a vector environment."""
        identify = check_flag("identify", identify)
        if identify and stack.host_of(env, "SetMembership").problem.parameter_names:
            env = SetMembership(env)
        if (source := load(self.source)) is None:
            if self.options:
                raise InputError(
                    f"Options of a shield were given ({', '.join(self.options)}), but no shield."
                )
            return env
        if _derives(source, ShieldWrapper):
            env = source(env, **self.options)
        elif _derives(source, SafetyFilter):
            env = Filtered(env, source, **self.options)
        elif _derives(source, Shield):
            env = ShieldWrapper(env, source, **self.options)
        else:
            env = watch(env, source, self.name, self.options)
        shielding = stack.find(env, Shielding)
        if self.certified and not (shielding and shielding.shield.has_proof):
            raise InputError(
                f"The shield {self.name} is registered as certified, and has no proof. Register it "
                "without certified=True."
            )
        return env


def choose_shield(given: Any, entry: Environment) -> ShieldChoice:
    """Resolve a shield for a registered environment. "default" is its first certified one."""
    if isinstance(given, str) and given == "default":
        given = next(iter(entry.shields), None)
    return choose_among(given, entry.all_shields, entry.name)


def choose_among(given: Any, offered: Mapping[str, ShieldEntry], where: str) -> ShieldChoice:
    """Resolve a shield in any form, or name the `offered` ones that work on `where`."""
    if isinstance(given, ShieldChoice):
        return given
    if is_pair(given):
        return choose_among(given[0], offered, where).with_options(given[1])
    if given is None or (isinstance(given, str) and given == NO_SHIELD):
        return ShieldChoice()
    if isinstance(given, str) and not is_import_path(given):
        names = (NO_SHIELD, *offered)
        if given in registry.SHIELDS and given not in offered:
            needs = given in registry.SYSTEM_SHIELDS and "gatekeeper" not in offered
            raise InputError(
                f"{given} does not work on {where}{', which has no System' * needs}. Choose from: "
                f"{', '.join(names)}."
            )
        check_choice("shield", given, names)
        found = offered[given]
        return ShieldChoice(given, _checked(found.source), certified=found.certified)
    source = _checked(given)
    return ShieldChoice(name_of(source), source)


def is_pair(given: Any) -> bool:
    """Say whether this is a shield with its options."""
    return isinstance(given, tuple | list) and len(given) == 2 and isinstance(given[1], Mapping)


def add_wrappers(env: Any, shield: Any, identify: bool, options: Mapping[str, Any] | None) -> Any:
    """Put identification and any shield around a single or a vector environment."""
    choice = choose_among(shield, registry.SHIELDS, "this environment")
    return choice.with_options(options).apply(env, identify)


def _checked(source: Any) -> object:
    source = Imported(source, "shield") if isinstance(source, str) else source
    if isinstance(found := load(source), SafetyFilter):
        name = type(found).__name__
        raise InputError(
            f"Give the class {name}, and not an instance, so that each environment gets its own. "
            f'Its options go in a pair: ({name}, {{"option": value}}).'
        )
    if not callable(found):
        raise InputError(f"{found!r} is not a shield. Give {_FORMS}.")
    return source


def _derives(source: object, base: type) -> bool:
    return isinstance(source, type) and base in source.__mro__
