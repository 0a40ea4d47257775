"""Private names of BoTorch and GPyTorch may change in any release, so one file holds them all."""

import ast
import sys
from pathlib import Path

import pytest

import mfbo_uq
from mfbo_uq.models import adapter

LIBRARIES = ("botorch", "gpytorch", "linear_operator")
PACKAGE = Path(mfbo_uq.__file__).parent


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name != "_"


@pytest.fixture(scope="module")
def inherited():
    """The private attributes of the libraries' classes that ours build on."""
    roots = [mfbo_uq.LMGP, mfbo_uq.RobustKernel, mfbo_uq.SourceLikelihood, adapter.PlainPrior]
    roots += [mfbo_uq.ValueOfInformation, adapter.DeclaredTransform]
    bases = {base for root in roots for base in root.__mro__}
    names = {n for b in bases if b.__module__.startswith(LIBRARIES) for n in vars(b)}
    return {name for name in names | {"_apply"} if is_private(name)}


def private_names(path, inherited):
    tree, found = ast.parse(path.read_text(encoding="utf-8")), set()
    imported = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                dotted = f"{getattr(node, 'module', None) or ''}.{alias.name}".strip(".")
                if dotted.startswith(LIBRARIES):
                    found |= set(filter(is_private, dotted.split(".")))
                    imported.add(alias.asname or alias.name.split(".")[0])
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and is_private(node.attr):
            owner = ast.unparse(node.value).split(".")[0]
            if owner in imported or (node.attr in inherited and owner != "self"):
                found.add(node.attr)
    module = sys.modules.get(".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts))
    for node in tree.body:
        bases = getattr(getattr(module, getattr(node, "name", ""), None), "__mro__", ())
        if any(base.__module__.startswith(LIBRARIES) for base in bases):
            fields = [getattr(n, f, None) for n in ast.walk(node) for f in ("name", "attr", "id")]
            found |= inherited.intersection(fields)
    return found


def test_only_the_adapter_uses_private_names(inherited):
    found = {
        path.relative_to(PACKAGE).as_posix(): private_names(path, inherited)
        for path in PACKAGE.rglob("*.py")
    }
    assert found.pop("models/adapter.py") >= {"_DefaultType", "_clear_cache", "_is_linear"}
    assert {path: names for path, names in found.items() if names} == {}
