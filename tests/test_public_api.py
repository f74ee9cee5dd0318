"""What is public stays. After adding a name or an argument, run this file to rewrite the list."""

import dataclasses
import importlib
import inspect
import pkgutil
import typing
from pathlib import Path

import pytest

import jaxrisk
from jaxrisk import cli
from jaxrisk._core.checks import Status

pytestmark = pytest.mark.quick

PINNED = Path(__file__).with_name("public_api.txt")


def signature(function):
    found, parameters = inspect.signature(function), []
    for parameter in found.parameters.values():
        if typing.get_origin(parameter.annotation) is typing.Unpack:
            keys = typing.get_args(parameter.annotation)[0].__annotations__
            parameters += [inspect.Parameter(x, parameter.KEYWORD_ONLY, default=...) for x in keys]
        elif parameter.name != "self":
            parameters.append(parameter.replace(annotation=parameter.empty))
    return str(inspect.Signature(parameters))


def describe(name, thing):
    if not inspect.isclass(thing):
        yield name + signature(thing)
        return
    fields = [x.name for x in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    # A result's constructor is generated, and is not for users.
    is_built = thing.__init__.__code__.co_filename.endswith(".py") and any(
        "def __init__" in inspect.getsource(x) for x in thing.__mro__ if "jaxrisk" in x.__module__
    )
    yield name + (signature(thing.__init__) if is_built else "")
    for member in sorted({*fields, *dir(thing)}):
        is_own = any(member in vars(x) for x in thing.__mro__ if "jaxrisk" in x.__module__)
        if not member.startswith("_") or (is_own and member in ("__call__", "__getitem__")):
            value = getattr(thing, member, None)
            yield f"{name}.{member}" + (signature(value) if inspect.isroutine(value) else "")


def public_api():
    for module in pkgutil.iter_modules(jaxrisk.__path__):
        if not module.name.startswith("_"):
            loaded = importlib.import_module(f"jaxrisk.{module.name}")
            for name in loaded.__all__:
                yield from describe(f"{module.name}.{name}", getattr(loaded, name))
    yield from ("status.ok", "status.message" + signature(Status.message))
    for command in cli.new, cli.check, cli.run:
        yield f"jaxrisk {command.__name__} {signature(command)}"


def test_names_and_signatures_are_as_pinned():
    assert list(public_api()) == PINNED.read_text("utf-8").splitlines()


if __name__ == "__main__":
    PINNED.write_text("\n".join(public_api()) + "\n", "utf-8")
