"""Turn AVX-512 off in NumPy, OpenBLAS and Numba, so that they round as on another kind of processor.

Run: python -m tests.other_processor COMMAND...
"""

import os
import sys

import numpy as np

FEATURES = np.show_config("dicts")["SIMD Extensions"].get("found", [])
OTHER_PROCESSOR = {"NPY_DISABLE_CPU_FEATURES": " ".join(f for f in FEATURES if "512" in f or "V4" in f)}
if {"AVX2", "X86_V3"} & set(FEATURES):
    # OpenBLAS 0.3.34 crashes in a plain product if it is given Haswell's kernels on some AMD EPYC processors.
    OTHER_PROCESSOR["OPENBLAS_CORETYPE"] = "Sandybridge"
    OTHER_PROCESSOR |= {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""}

if __name__ == "__main__":
    os.execvpe(sys.argv[1], sys.argv[1:], os.environ | OTHER_PROCESSOR)
