"""Folders keep to what other folders offer, and the released names stay. import-linter holds the direction."""

import ast
import importlib
import subprocess
import sys

import pytest

from benchmarks.problems import ROOT

PACKAGES = ("pcksurrogate", "pymc_ext")
FILES = sorted(path.relative_to(ROOT) for package in PACKAGES for path in (ROOT / package).rglob("*.py"))
FOLDERS = sorted({".".join(path.parent.parts) for path in FILES})
RELEASED = {
    "pcksurrogate": "Command MultiElementPCK SimulatorError SparsePCE SurrogateWarning UMBridge load metrics mipt "
    "models plots train __version__",
    "pcksurrogate.metrics": "relative_mse normalized_mean_error normalized_max_error squared_correlation",
    "pcksurrogate.plots": "partition predictions sobol",
    "pcksurrogate.models": "dropwave tds",
    "pcksurrogate.models.tds": "flux TEMPERATURES",
    "pymc_ext": "DRAM CalibrationWarning SurrogateOp __version__ calibrate calibration_model compare_samplers hdr "
    "load_result plot_comparison plot_hdr tds",
    "pymc_ext.tds": "fit simulate",
    "pymc_ext.app.cli": "main",
}


def nodes(text, *kinds):
    return [node for node in ast.walk(ast.parse(text)) if isinstance(node, kinds)]


def source(path):
    return (ROOT / path).read_text(encoding="utf-8")


def offers(package):
    return dir(package) + [name for name, value in vars(package).items() if callable(value)]


def trespasses(folder, text):
    """Imports from inside another folder. The loose files of the folders above belong to all below them."""
    for node in nodes(text, ast.ImportFrom):
        if not node.module.startswith(PACKAGES):
            continue
        names = [alias.name for alias in node.names]
        is_folder = node.module in FOLDERS
        home = node.module if is_folder else node.module.rpartition(".")[0]
        if home != folder:
            yield from (name for name in names if name.startswith("_") and not name.endswith("__"))
        if not f"{folder}.".startswith(f"{home}.") and home not in PACKAGES:
            offered = offers(importlib.import_module(home)) if is_folder else []
            yield from (name for name in names if name not in offered)


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_says_what_it_is_for_and_has_what_it_offers(folder):
    package = importlib.import_module(folder)
    assert package.__doc__
    assert [name for name in dir(package) if not hasattr(package, name)] == []


def test_a_folder_imports_only_what_another_offers():
    found = {str(path): list(trespasses(".".join(path.parent.parts), source(path))) for path in FILES}
    assert {path: names for path, names in found.items() if names} == {}


@pytest.mark.parametrize(
    "line",
    [
        "from pcksurrogate.space.domain import Domain",
        "from pcksurrogate.space import domain",
        "from pymc_ext.compat import _hidden",
    ],
)
def test_a_trespass_would_be_seen(line):
    assert list(trespasses("pymc_ext.model", line))


def test_no_folder_uses_the_private_attributes_of_another():
    defined, used = {}, {}
    for path in FILES:
        text = source(path)
        attributes = [node for node in nodes(text, ast.Attribute) if node.attr.startswith("_")]
        own = {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
        defined.setdefault(path.parent, set()).update(
            own, (node.name for node in nodes(text, ast.FunctionDef))
        )
        used.setdefault(path.parent, set()).update(node.attr for node in attributes if node.attr[-2:] != "__")
    ours = set().union(*defined.values())
    assert [(str(folder), name) for folder in used for name in used[folder] & ours - defined[folder]] == []


@pytest.mark.parametrize("module", RELEASED)
def test_the_released_names_stay(module):
    assert [
        name for name in RELEASED[module].split() if not hasattr(importlib.import_module(module), name)
    ] == []


def test_the_command_answers_at_its_released_address():
    done = subprocess.run([sys.executable, "-m", "pymc_ext.app", "--version"], capture_output=True, text=True)
    assert done.stdout.startswith("pcksurrogate ")
