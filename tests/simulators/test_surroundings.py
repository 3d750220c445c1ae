"""What a simulator finds about it: its module's name, its threads, its templates, and the file system."""

import errno
import os
import subprocess
import sys

import numpy as np
import pytest

import pcksurrogate as pck
from pcksurrogate.simulators import Script, processes
from pcksurrogate.simulators.placeholders import filled
from tests.simulators.test_outages import all_right
from tests.simulators.test_running import POINTS, has_ended, program, run_all

POOLED = """
import multiprocessing

def times(value):
    return {factor} * value

def run(x):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.map(times, x.tolist())
"""


@pytest.mark.parametrize("options", [{}, {"timeout": 100}])
def test_a_file_maps_its_own_function_over_a_pool_beside_another_of_its_name(tmp_path, options):
    scripts = {}
    for factor in (2, 3):
        (folder := tmp_path / str(factor)).mkdir()
        (folder / "model.py").write_text(POOLED.format(factor=factor))
        scripts[factor] = Script(folder / "model.py", "run", folder)
    assert all_right(run_all(scripts[2], POINTS[:1], **options), POINTS[:1])


def test_numbas_cache_of_a_file_still_serves_its_owner(tmp_path):
    source = "import numba\n\n@numba.njit(cache=True)\ndef run(x):\n    return 2 * x\n"
    (tmp_path / "cached.py").write_text(source)
    assert all_right(run_all(Script(tmp_path / "cached.py", "run", tmp_path)))
    own = "import cached, numpy; print(cached.run(numpy.ones(2)))"
    assert subprocess.check_output([sys.executable, "-c", own], cwd=tmp_path, text=True) == "[2. 2.]\n"


def test_a_file_with_the_name_of_a_library_does_not_replace_it(tmp_path):
    (tmp_path / "numpy.py").write_text("run = lambda x: 2 * x")
    before = list(sys.path)
    try:
        assert (
            all_right(run_all(Script(tmp_path / "numpy.py", "run", tmp_path))) and sys.modules["numpy"] is np
        )
    finally:
        sys.path[:] = before


@pytest.mark.parametrize(("workers", "own", "threads"), [(2, None, 4), (1, None, 0), (2, "3", 3)])
def test_programs_share_the_cores_unless_the_user_has_chosen(tmp_path, monkeypatch, workers, own, threads):
    monkeypatch.setattr(processes, "cores", lambda: 8)
    for name in processes.THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    if own:
        monkeypatch.setenv("OMP_NUM_THREADS", own)
    simulator = program(tmp_path, "import os; print(os.environ.get('OMP_NUM_THREADS', 0))", "{a}", "{b}")
    assert [run.output.item() for run in run_all(simulator, POINTS[:2], workers=workers)] == [threads] * 2


def test_a_programs_own_variables_are_left_to_it(tmp_path):
    template = b"variable k equal {k}\npair_coeff 1 1 ${k} 1.0 ${k:.2f}"
    assert filled(template, {"k": 3.0}) == b"variable k equal 3.0\npair_coeff 1 1 ${k} 1.0 $3.00"
    (tmp_path / "run.sh").write_text("a={a}; b={b}\necho ${a} ${b}\n")
    runs = run_all(pck.Command(["sh", "in.sh"], folder=tmp_path, templates={"in.sh": "run.sh"}))
    assert np.array_equal([run.output for run in runs], POINTS)
    with pytest.raises(ValueError, match=r"\$\{b\} is left for the program itself"):
        run_all(pck.Command(["sh", "-c", "echo {a} ${b} ${HOME}"]))


@pytest.mark.parametrize("value", [1e-5, 1e22, -3e-9, 2.0, 1.5e-7])
def test_a_float_is_one_in_yaml_too(value):
    yaml = pytest.importorskip("yaml")
    assert yaml.safe_load(filled(b"tolerance: {k}", {"k": value})) == {"tolerance": value}


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS])
@pytest.mark.parametrize("missing", [["lockf"], ["lockf", "flock"]])
def test_a_file_system_without_locks_is_named(tmp_path, monkeypatch, number, missing):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    for name in missing:
        monkeypatch.setattr(f"fcntl.{name}", refuse)
    with pytest.raises(ValueError, match="has no file locks"):
        run_all(lambda x: 2 * x, store=tmp_path / "runs.sqlite")


def test_a_worker_ends_with_its_parent_where_the_dead_parents_id_stays():
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as parent:
        source = (
            f"import os; from pcksurrogate.simulators import processes; os.getppid = lambda: {parent.pid}\n"
            f"print(flush=True); processes._exit_with({parent.pid})"
        )
        with subprocess.Popen([sys.executable, "-c", source], stdout=subprocess.PIPE) as worker:
            worker.stdout.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                worker.wait(1)
            parent.communicate(b"\n")
            ended = has_ended(worker.pid)
            worker.kill()
    assert ended
