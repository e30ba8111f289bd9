"""Imports run one way."""

import ast
import re
import tomllib
from graphlib import TopologicalSorter
from pathlib import Path

import premov

PACKAGE = Path(premov.__file__).parent
SHARED = "the modules at the top"
MAY_IMPORT = {
    SHARED: "",
    "storage": "",
    "config": "storage",
    "readers": "",
    "simulation": "",
    "checks": "readers",
    "datasets": "readers simulation checks",
    "preprocessing": "checks",
    "folds": "checks datasets preprocessing",
    "solvers": "folds",
    "models": "preprocessing folds solvers",
    "device": "preprocessing folds solvers",
    "deploy": "checks preprocessing folds models device",
    "training": "datasets folds models deploy",
    "evaluation": "checks preprocessing folds solvers device deploy",
    "reporting": "folds evaluation",
    "inspection": "readers checks datasets preprocessing reporting",
    "search": "datasets preprocessing folds models",
    "runs": "datasets preprocessing folds models deploy training evaluation reporting search",
    "cli": "datasets preprocessing deploy evaluation reporting inspection search runs",
}
for package in list(MAY_IMPORT)[3:]:
    MAY_IMPORT[package] += " storage config"
# Python callers compose presets too, and the settings ask which arguments a Trainer takes.
ALSO = {
    "hydra": ("premov.config.presets", "premov.config.classes"),
    "omegaconf": ("premov.config.presets",),
    "pytorch_lightning": ("premov.config.settings", "premov.runs.train"),
}


def imports():
    """Each module's imports, those within functions too. The entry points are left out."""
    graph = {}
    for file in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("__*.py")):
        names = set()
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{file} has a relative import"
                names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
            elif isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
        graph[".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts)] = names
    return graph


def layer(module):
    name = [*module.split("."), ""][1]
    return name if (PACKAGE / name / "__init__.py").exists() and name else SHARED


def test_a_package_imports_only_those_before_it():
    wrong = [
        f"{module} imports {name}"
        for module, names in imports().items()
        for name in names
        if name.startswith("premov.")
        and layer(name) not in (SHARED, layer(module), *MAY_IMPORT[layer(module)].split())
    ]
    assert not wrong


def test_no_import_runs_in_a_circle():
    assert "premov.cli.main" in TopologicalSorter(imports()).static_order()


def test_hydra_and_lightning_each_stay_in_one_package():
    for library, home in (
        ("hydra", "cli"),
        ("omegaconf", "cli"),
        ("pytorch_lightning", "training"),
    ):
        users = [m for m, names in imports().items() if library in {n.split(".")[0] for n in names}]
        assert {layer(module) for module in users if module not in ALSO[library]} == {home}


def test_the_architecture_page_lists_each_package_after_those_that_it_may_import():
    page = (PACKAGE.parent / "docs/architecture.md").read_text("utf-8")
    listed = re.findall(r"^\| `(\w+)/` \|", page, re.MULTILINE)
    assert set(listed) == {file.parent.name for file in PACKAGE.glob("*/__init__.py")}
    for position, package in enumerate(listed):
        assert set(MAY_IMPORT[package].split()) <= set(listed[:position])


def test_the_wheel_gets_every_package():
    project = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text("utf-8"))
    found = {
        ".".join(f.parent.relative_to(PACKAGE.parent).parts) for f in PACKAGE.rglob("__init__.py")
    }
    found.add("hydra_plugins.premov_launcher")
    assert found <= set(project["tool"]["setuptools"]["packages"])
