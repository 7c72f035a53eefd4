"""What programs may rely on is listed in a file, so that no change to it goes unnoticed."""

import dataclasses
import importlib
import inspect
from pathlib import Path

import shieldgym
from shieldgym import cli, registry

STORED = Path(__file__).with_name("data") / "public-surface.txt"
PACKAGE = Path(shieldgym.__file__).parent


def signature(function):
    """Leave out annotations, whose spelling depends on libraries, and where the package is."""
    found = inspect.signature(function)
    parameters = [one.replace(annotation=one.empty) for one in found.parameters.values()]
    text = str(found.replace(parameters=parameters, return_annotation=found.empty))
    return text.replace(str(PACKAGE), "shieldgym")


def describe(name, thing):
    if not inspect.isclass(thing):
        yield name + (signature(thing) if callable(thing) else "")
        return
    yield name + (signature(thing.__init__) if inspect.isfunction(thing.__init__) else "")
    ours = [kind for kind in thing.__mro__ if kind.__module__.startswith("shieldgym")]
    for member in sorted({key for kind in ours for key in vars(kind) if key[0] != "_"}):
        value = getattr(thing, member)
        yield f"{name}.{member}" + (
            signature(value) if inspect.isroutine(value) and callable(value) else ""
        )


def flags(name, command):
    for parameter in inspect.signature(command).parameters.values():
        group = parameter.default
        names = (
            [x.name for x in dataclasses.fields(group)]
            if dataclasses.is_dataclass(group)
            else [parameter.name]
        )
        yield from (f"command {name}: {one}" for one in names)


def surface():
    for path in sorted(PACKAGE.rglob("*.py")):
        if "\n__all__" in path.read_text():
            parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
            module = importlib.import_module(".".join(parts).removesuffix(".__init__"))
            for name in module.__all__:
                yield from describe(f"{module.__name__}.{name}", getattr(module, name))
    for name, command in {**cli._COMMANDS, **{f"fit {x}": y for x, y in cli._FITS.items()}}.items():
        yield f"command {name}"
        yield from flags(name, command)
    for name, entry in registry.ENVIRONMENTS.items():
        yield from (f"{name}: agent {one}" for one in entry.agents)
        yield from (f"{name}: shield {one}" for one in (*entry.shields, *entry.filters))
    for name, shield in registry.SHIELDS.items():
        yield f"shield {name}: options {signature(registry.load(shield.source).__init__)}"
    yield from (f"paper {name}" for name in registry.PAPERS)
    yield from (f"algorithm {name}" for name in registry.ALGORITHMS)


def test_the_public_surface_is_the_listed_one():
    assert list(surface()) == STORED.read_text().splitlines()


def test_every_package_says_what_it_offers():
    assert [
        path for path in PACKAGE.rglob("__init__.py") if "__all__" not in path.read_text()
    ] == []


if __name__ == "__main__":
    STORED.write_text("\n".join(surface()) + "\n")
