import os
import subprocess
import sys

DENSITIES = """
import numpy as np, pymc as pm
from pytensor.graph.replace import graph_replace
from pymc_ext.samplers.compiled import VectorFunction, flatten

with pm.Model() as model:
    a, b = (pm.TruncatedNormal(name, 0.05, 0.05, lower=0) for name in "ab")
    sigma = pm.LogNormal("sigma", -1, 1)
    pm.LogNormal("y", a + b * np.arange(21), sigma, observed=np.linspace(1, 9, 21))
vector, parts = flatten(model.value_vars, [()] * 3)
function = VectorFunction(vector, graph_replace(pm.math.stack([model.varlogp, model.datalogp]), parts))
assert function.native
print(function.rows(np.random.default_rng(0).normal(-2, 1, (200, 3)), 2).tobytes().hex())
"""


def test_fresh_and_cached_code_round_alike_so_that_a_first_run_can_be_resumed(tmp_path):
    caches = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path}"}
    fresh, cached = (subprocess.check_output([sys.executable, "-c", DENSITIES], env=caches) for _ in range(2))
    assert len(fresh) > 6000
    assert fresh == cached
