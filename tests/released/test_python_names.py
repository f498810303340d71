"""Every name that a released program could reach from the packages' `__all__` lists is still there.

A key of the JSON file is a path from an exported name to a class or function, by way of attributes and results.
"""

import inspect
import json
import typing
from functools import cached_property
from importlib import import_module
from pathlib import Path

import pytest

RELEASED = json.loads(Path(__file__).with_name("python_names_0004.json").read_text())


def classes_in(annotation):
    if arguments := typing.get_args(annotation):
        return [found for argument in arguments for found in classes_in(argument)]
    return [annotation] if isinstance(annotation, type) else []


def result_classes(function):
    return classes_in(typing.get_type_hints(function)["return"])


def member_classes(owner, name):
    member = inspect.getattr_static(owner, name, None)
    if isinstance(member, property | cached_property | classmethod | staticmethod):
        return result_classes(getattr(member, "fget", None) or getattr(member, "func", None) or member.__func__)
    if inspect.isfunction(member):
        return result_classes(member)
    return classes_in(typing.get_type_hints(owner).get(name))


def reached_by(path):
    package, exported, *names = path.split(".")
    assert exported.removesuffix("()") in import_module(package).__all__
    start = getattr(import_module(package), exported.removesuffix("()"))
    found = result_classes(start) if exported.endswith("()") else [start]
    for name in names:
        found = [member for owner in found for member in member_classes(owner, name)]
    return found


def takes(function, parameters):
    """In the same order, and with a default for anything that has been added."""
    today = [parameter for name, parameter in inspect.signature(function).parameters.items() if name != "self"]
    has_same_start = [parameter.name for parameter in today[: len(parameters)]] == parameters
    return has_same_start and all(added.default is not added.empty for added in today[len(parameters) :])


def faults_of(thing, released):
    faults = [] if "params" not in released or takes(thing, released["params"]) else ["its arguments"]
    for name, parameters in released.get("members", {}).items():
        is_there = hasattr(thing, name) or name in typing.get_type_hints(thing)
        if not is_there or (parameters is not None and not takes(getattr(thing, name), parameters)):
            faults.append(name)
    return faults


@pytest.mark.parametrize("path", RELEASED)
def test_a_released_name_keeps_its_members_and_arguments(path):
    assert min((faults_of(thing, RELEASED[path]) for thing in reached_by(path)), key=len) == []
