"""Compiled code after an upgrade, and where nothing can be written."""

import os
import shutil
import subprocess
import sys

from benchmarks.problems import ROOT

CALLER = """
from numba import njit
from pcksurrogate._support import cached_kernel
from pcksurrogate.callee import inner

@cached_kernel(njit)
def outer():
    return inner()
"""
CALLEE = (
    CALLER.replace("from pcksurrogate.callee import inner", "")
    .replace("outer", "inner")
    .replace("return inner()", "return 1")
)
REPORT = "from pcksurrogate.caller import outer; print(outer(), sum(outer.stats.cache_hits.values()))"


def copy_with_two_kernels(folder):
    package = shutil.copytree(
        ROOT / "pcksurrogate", folder / "pcksurrogate", ignore=shutil.ignore_patterns("__pycache__")
    )
    (package / "caller.py").write_text(CALLER)
    (package / "callee.py").write_text(CALLEE)
    return package


def report(folder, **environment):
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    return subprocess.run(
        [sys.executable, "-B", "-c", REPORT],
        cwd=folder,
        env=inherited | environment,
        capture_output=True,
        text=True,
    )


def test_a_cached_kernel_follows_a_change_to_one_that_it_calls(tmp_path):
    package = copy_with_two_kernels(tmp_path)
    assert [report(tmp_path).stdout.split() for _ in range(2)] == [["1", "0"], ["1", "1"]]
    (package / "callee.py").write_text(CALLEE.replace("return 1", "return 2"))
    assert report(tmp_path).stdout.split() == ["2", "0"]


def test_the_solver_rounds_alike_when_just_compiled_and_when_cached(tmp_path):
    code = "from pcksurrogate.models import tds; print(tds.flux([-30, -25], [-3, -3.5]).tolist())"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    fresh, cached = (subprocess.check_output([sys.executable, "-c", code], env=environment) for _ in range(2))
    assert fresh == cached and any(tmp_path.rglob("*.nbc"))


def test_every_kernel_is_cached_in_that_way():
    sources = (
        path.read_text("utf-8")
        for package in ("pcksurrogate", "pymc_ext")
        for path in (ROOT / package).rglob("*.py")
    )
    assert not any("njit(cache=True" in text or "cache=True,\n" in text for text in sources)


def test_without_a_writable_folder_it_compiles_anew_and_says_so_once(tmp_path):
    # A file in a folder's place stops even the superuser.
    (blocked := copy_with_two_kernels(tmp_path) / "__pycache__").touch()
    done = report(tmp_path, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))
    assert done.stdout.split() == ["1", "0"] and done.stderr.count("NUMBA_CACHE_DIR") == 1
