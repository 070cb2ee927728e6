"""What a study's figures depend on: the code that it imports, and the estimators that it names.

The code is compared as Python and YAML read it, so comments, docstrings and layout do not count.
"""

import ast
import hashlib
import json
import re
import subprocess
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import yaml

import shearscore
from shearscore import files
from shearscore.estimators.fpfs import PRESETS
from shearscore.estimators.storage import SHIPPED

KEY = "provenance"
"""In a result file."""
ROOT = Path(__file__).resolve().parents[1]
PACKAGE = Path(shearscore.__file__).parent
NO_BEARING = ("provenance", "recorded", "shearscore.report", "shearscore.progress")
"""These only show figures, or keep them."""
OF_TRAINING = ("shearscore.training.launch",)
"""This counts only for a study that trains, as these calls show."""
TRAINS = {"train", "train_briefly", "sweep", "two", "three"}


def of(study: str, replaced: Mapping[str, str] | None = None) -> dict[str, Any]:
    """``replaced`` has the files that stand in for shipped estimators."""
    sources = {name: (replaced or {}).get(name, name) for name in _estimators(study)}
    return {
        "commit": git("describe", "--always", "--dirty", "--exclude=*"),
        "code": code_hash(study),
        "estimators": {name: _estimator_hash(source) for name, source in sources.items()},
    }


def write_result(folder: Path, study: str, figures: Mapping[str, Any], **replaced: str) -> None:
    """As JSON, with a line for each entry."""
    entries = {**figures, KEY: of(study, replaced)}
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    files.write_text(folder / f"{study}.json", "{\n" + ",\n".join(lines) + "\n}\n")


@cache
def code_hash(study: str) -> str:
    digest = hashlib.sha256()
    for path in dependencies(study):
        text = path.read_text(encoding="utf-8")
        content = _code(text) if path.suffix == ".py" else repr(yaml.safe_load(text))
        digest.update(f"{path.name} {content}".encode())
    return digest.hexdigest()[:16]


def dependencies(study: str) -> list[Path]:
    """Its script and all that this imports, the data beside those, and its configs."""
    trains = any(isinstance(n, ast.Attribute) and n.attr in TRAINS for n in _nodes(_path(study)))
    skipped = NO_BEARING if trains else NO_BEARING + OF_TRAINING
    found, waiting = dict[str, Path](), [study]
    while waiting:
        name = waiting.pop()
        if name not in found and not name.startswith(skipped) and (path := _path(name)):
            found[name] = path
            waiting += _imports(path) if name != "shearscore" else ()
    paths = [found[name] for name in sorted(found)]
    data = [each for path in paths if (each := path.with_suffix(".json")).exists()]
    groups = ("**",) if trains else ("population", "survey")
    return paths + data + [each for g in groups for each in sorted(ROOT.glob(f"conf/{g}/*.yaml"))]


def git(*arguments: str) -> str | None:
    """None if there is no repository, or no git."""
    try:
        done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True)
    except OSError:
        return None
    return None if done.returncode else done.stdout.strip()


def _path(module: str) -> Path | None:
    top, *parts = module.split(".")
    base = PACKAGE.joinpath(*parts) if top == "shearscore" else ROOT / "experiments" / module
    return next((p for p in (base / "__init__.py", Path(f"{base}.py")) if p.is_file()), None)


def _nodes(path: Path | None) -> Iterator[ast.AST]:
    if path is None:
        raise ValueError("no such study has a script in experiments/")
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def _imports(path: Path) -> Iterator[str]:
    """Also what ``shearscore.load`` and its like import when they are first used, and the commands
    that a script runs."""
    text = path.read_text(encoding="utf-8")
    runs_commands = path.parent.name == "experiments" and (
        "cli.main" in text or "subprocess" in text
    )
    for node in _nodes(path):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield from (node.module, *(f"{node.module}.{each.name}" for each in node.names))
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "shearscore":
            yield shearscore._HOMES.get(node.attr, "shearscore")
        elif runs_commands and isinstance(node, ast.Constant):
            yield from re.findall(r"^[\w.]+[a-z]\b", f"shearscore.commands.{node.value!s}")


def _code(text: str) -> str:
    tree = ast.parse(text)
    for node in ast.walk(tree):
        if isinstance(body := getattr(node, "body", None), list):
            body[:] = [each for each in body if not _is_docstring(each)]
    return ast.unparse(tree)


def _is_docstring(node: ast.AST) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _estimators(study: str) -> list[str]:
    scripts = [path for path in dependencies(study) if path.parent.name == "experiments"]
    words = {str(n.value) for path in scripts for n in _nodes(path) if isinstance(n, ast.Constant)}
    return sorted(words & {*SHIPPED, *PRESETS})


@cache
def _estimator_hash(source: str) -> str:
    return shearscore.load(source).origin["sha256"][:16]
