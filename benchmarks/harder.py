"""Eight published problems that are not smooth, have many modes, or are large. docs/benchmarks/data.md credits them.

The models are those of the yardstick. Each function here gives a model's data.
"""

import numpy as np

from benchmarks.published import table
from benchmarks.yardstick import literature


def measured(name):
    return table(name).iloc[:, {"k2_24": 1}.get(name, -1)].to_numpy(float)


def simulated(name, truth, seed):
    simulator, _, sigma = getattr(literature, name)()
    clean = simulator(np.array(truth, float))
    return clean + sigma * np.random.default_rng(seed).standard_normal(len(clean))


DATA = {
    name: lambda name=name: measured(name) for name in ("rat43", "mgh17", "lanczos3", "k2_24", "theoph")
} | {
    "hbv": lambda: np.sqrt(measured("hbv")[122:]),
    "refraction": lambda: simulated("refraction", [0.45, 1.4, 2.3, 4.5, 3, 8, 16], 2),
    "shear": lambda: simulated("shear", np.ones(6), 3),
}
BUDGETS = {"lanczos3": 2000, "k2_24": 2000, "shear": 2000, "hbv": 3000}


def published(name):
    """The simulator, the bounds, the data and their sd."""
    simulator, bounds, sigma = getattr(literature, name)()
    return simulator, bounds, DATA[name](), sigma


def by_rate(draws):
    """The three terms of lanczos3 can change places, so they are compared in the order of their rates."""
    terms = np.array([[draws[f"{name}{term}"] for term in "123"] for name in "ak"])
    terms = np.take_along_axis(terms, np.argsort(terms[1], axis=0)[None], axis=1)
    return {f"{name}{i + 1}": terms[j, i] for i in range(3) for j, name in enumerate("ak")}
