"""Imports run one way: between the layers, between the folders of each, and between modules."""

import ast
import dataclasses
import graphlib
import inspect
import tomllib
from pathlib import Path
from typing import Any

import interface
import pytest

ROOT = Path(__file__).parents[1]
LAYERS = ["scene", "control", "analysis", "scenarios"]
FILES = {
    file.relative_to(ROOT).with_suffix("").parts: file for layer in LAYERS for file in (ROOT / layer).rglob("*.py")
}


# The parts of a scene take the scene, and a controller's knowledge is made for that controller. So annotations may
# name these two classes from anywhere in their layer. No other import may run against the direction.
ANNOTATED_ONLY = {("scene", "scene"), ("control", "controller")}


def imported(module):
    """The modules that one imports anywhere: in functions and under TYPE_CHECKING too."""
    package = ["quietzone", *module[:-1]]
    tree = ast.parse(FILES[module].read_bytes())
    guards = [node for node in tree.body if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"]
    for_annotations = [node for guard in guards for node in guard.body]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if getattr(node, "level", 0) else []
            base += (getattr(node, "module", None) or "").split(".")
            for alias in node.names:
                top, *parts = (part for part in base + alias.name.split(".") if part)
                spellings = [(*stem, *end) for stem in (parts, parts[:-1]) for end in ((), ("__init__",))]
                target = next((each for each in spellings if each in FILES and top == "quietzone"), None)
                if target and not (node in for_annotations and target in ANNOTATED_ONLY and target[0] == module[0]):
                    yield target


IMPORTS = {module: set(imported(module)) for module in FILES}


def folder(module):
    return module[:-1]


def folders():
    """What each folder imports. A layer's `__init__` only gathers its public names, and counts on its own."""
    graph = {}
    for module, targets in IMPORTS.items():
        here, *there = (each if each[1:] == ("__init__",) else folder(each) for each in (module, *targets))
        graph.setdefault(here, set()).update(set(there) - {here})
    return graph


def test_imports_run_one_way_between_layers():
    for rank, layer in enumerate(LAYERS):
        used = {target[0] for module, targets in IMPORTS.items() if module[0] == layer for target in targets}
        assert used == set(LAYERS[: rank + 1])


@pytest.mark.parametrize("graph", [IMPORTS, folders()], ids=["modules", "folders"])
def test_there_are_no_cycles(graph):
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


@pytest.mark.parametrize(
    ("importer", "barred"),
    [
        ("scene/base", ["scene", "scene/acoustics", "scene/readers", "scene/measured"]),
        ("scene/readers", ["scene", "scene/acoustics"]),
        ("control/tonal", ["control/broadband"]),
        ("control/broadband", ["control/tonal"]),
        ("analysis/tonal", ["analysis/broadband"]),
        ("analysis/broadband", ["analysis/tonal"]),
        ("analysis/running", ["analysis/tonal", "analysis/broadband"]),
        ("analysis/results", ["analysis/tonal", "analysis/broadband", "analysis/running"]),
    ],
)
def test_folders_keep_to_themselves(importer, barred):
    assert [each for each in barred if tuple(each.split("/")) in folders()[tuple(importer.split("/"))]] == []


def test_every_folder_is_packaged():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert {"quietzone"} | {".".join(("quietzone", *folder(module))) for module in FILES} == set(listed)


def test_public_parameters_name_their_types():
    untyped = []
    for name, item in interface.public_objects():
        members = [getattr(item, member) for member in interface.public_members(item)] if inspect.isclass(item) else []
        for function in (item.__init__ if dataclasses.is_dataclass(item) else item, *members):
            if inspect.isfunction(function) or inspect.ismethod(function):
                # The printed signatures leave the types out, so they are read from the function's code.
                function = inspect.unwrap(function)
                named, *starred = inspect.getargs(function.__code__)
                for parameter in [*named, *filter(None, starred)]:
                    if function.__annotations__.get(parameter, Any) is Any and parameter not in ("self", "cls"):
                        untyped.append((name, function.__name__, parameter))
    assert untyped == []
