"""All that a program could use of the last release is still there, under the name it had."""

import ast
import importlib
import inspect

import pytest

from e2e.localcluster import released


def public(nodes):
    """The names that these statements define, each with its node."""
    for node in nodes:
        targets = getattr(node, "targets", [getattr(node, "target", node)])
        for target in (each for t in targets for each in getattr(t, "elts", [t])):
            name = getattr(target, "name", getattr(target, "id", "_"))
            if not (name.startswith("_") or name == "log") or name == "__init__":
                yield name, node


def lost(owner, nodes, path):
    for name, node in public(nodes):
        fields = {
            f for base in getattr(owner, "__mro__", ()) for f in inspect.get_annotations(base)
        }
        if not hasattr(owner, name):
            yield from [] if name in fields else [f"{path}.{name}"]
        elif isinstance(node, ast.ClassDef):
            yield from lost(getattr(owner, name), node.body, f"{path}.{name}")
        elif hasattr(node, "args") and callable(function := getattr(owner, name)):
            known = {*inspect.signature(function).parameters, *getattr(function, "old_names", ())}
            arguments = {arg.arg for arg in (*node.args.args, *node.args.kwonlyargs)} - {"cls"}
            yield from (f"{path}.{name}({argument}=)" for argument in arguments - known)


def test_every_public_name_and_argument_is_reachable(tmp_path, require):
    source = require(released.unpack(tmp_path / "released"), "the last release") / "operator"
    missing = []
    for path in sorted(source.rglob("*.py")):
        name = ".".join(path.relative_to(source).with_suffix("").parts).removesuffix(".__init__")
        if not name.endswith("__main__"):
            missing += lost(importlib.import_module(name), ast.parse(path.read_text()).body, name)
    assert missing == []


def test_an_old_path_gives_the_very_module():
    from workerscaler.streams import server as old

    from workerscaler.redis import server

    assert old is server is importlib.import_module("workerscaler.streams.server")
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("workerscaler.streams.nothing")
