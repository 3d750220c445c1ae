"""Small problems whose posterior is easily trusted and yet incomplete, with grids as references."""

import numpy as np
from scipy import stats
from scipy.special import softmax

TIMES = np.linspace(0, 4, 20)
NOISE = np.random.default_rng(0).standard_normal(len(TIMES))
DECAY_BOUNDS = {"a": (0, 5), "k": (0.01, 10, "log")}


def on_grid(axes, log_density):
    """The mean and the sd of each of the named `axes`. The density takes (n, d) points."""
    grid = np.stack(np.meshgrid(*axes.values()), axis=-1).reshape(-1, len(axes))
    return moments(dict(zip(axes, grid.T, strict=True)), softmax(log_density(grid)))


def moments(values, weights):
    return {name: (mean := weights @ x, np.sqrt(weights @ (x - mean) ** 2)) for name, x in values.items()}


def gaussian(simulator, observed, sigma):
    return lambda x: -0.5 * np.sum(((simulator(x) - observed) / sigma) ** 2, axis=-1)


def decay(x):
    return x[..., :1] * np.exp(-x[..., 1:] * TIMES)


def overruled_prior():
    """The prior favours k > 0, and the data overrule it."""

    def simulator(x):
        return x[..., :1] * np.exp(-(x[..., 1:] ** 2) * TIMES) + 0.06 * x[..., 1:] * np.sin(2 * TIMES)

    observed = simulator(np.array([2, -0.85])) + 0.05 * NOISE
    likelihood = gaussian(simulator, observed, 0.05)
    axes = {"a": np.linspace(1.7, 2.3, 100), "k": np.linspace(-1, 1, 2000)}
    exact = on_grid(axes, lambda x: likelihood(x) + stats.norm.logpdf(x[:, 1], 1, 0.6))
    bounds = {"a": (0, 5), "k": {"bounds": (-3, 3), "normal": (1, 0.6)}}
    return {"simulator": simulator, "bounds": bounds, "observed": observed, "sigma": 0.05, "exact": exact}


def failing_band(low=0.715, high=0.735):
    """The simulator fails in a band that runs through the posterior."""

    def simulator(x):
        return np.where((low < x[..., 1:]) & (x[..., 1:] < high), np.nan, decay(x))

    observed = decay(np.array([2, 0.7])) + 0.05 * NOISE
    axes = {"a": np.linspace(1.8, 2.3, 100), "k": np.geomspace(0.6, 0.87, 2000)}
    exact = on_grid(axes, lambda x: np.nan_to_num(gaussian(simulator, observed, 0.05)(x), nan=-np.inf))
    return {
        "simulator": simulator,
        "bounds": DECAY_BOUNDS,
        "observed": observed,
        "sigma": 0.05,
        "exact": exact,
    }


def narrow_band():
    return failing_band(0.71, 0.72)


def split_data():
    """The rows come from two curves in turn, and heavy-tailed errors let either be the outliers."""
    import pymc as pm

    observed = np.tile([3, 2], 10) * np.exp(-0.2 * TIMES) + 0.02 * NOISE

    def model(op):
        x = [
            pm.Uniform("a", 0, 5),
            pm.Deterministic("k", pm.math.exp(pm.Uniform("log_k", np.log(0.01), np.log(10)))),
        ]
        pm.StudentT("y", 4, mu=op(x), sigma=0.02, observed=observed)

    axes = {"a": np.linspace(1.5, 3.5, 800), "k": np.geomspace(0.02, 0.5, 800)}
    exact = on_grid(axes, lambda x: stats.t.logpdf(observed, 4, decay(x), 0.02).sum(axis=1))
    return {
        "simulator": decay,
        "bounds": DECAY_BOUNDS,
        "observed": None,
        "sigma": None,
        "model": model,
        "exact": exact,
    }


def never_yields():
    """The data bound the yield point from below only, and favour one just at the end of its plateau."""
    strain = np.linspace(0.05, 1, 20)

    def simulator(x):
        elastic = x[..., :1] * strain
        return np.minimum(elastic, x[..., 1:] + 0.3 * (elastic - x[..., 1:]))

    observed = simulator(np.array([2, 1.87])) + 0.05 * NOISE[::-1]
    axes = {"modulus": np.linspace(1.8, 2.2, 200), "yield": np.linspace(1, 5, 2000)}
    exact = on_grid(axes, gaussian(simulator, observed, 0.05))
    bounds = {"modulus": (0.5, 4), "yield": (0.2, 5)}
    return {"simulator": simulator, "bounds": bounds, "observed": observed, "sigma": 0.05, "exact": exact}


def twelve_groups():
    """A hierarchy on a linear simulator. Given the three spreads all is Gaussian, so only they need a grid."""
    import pymc as pm

    rng, sigma = np.random.default_rng(1), 0.1
    design = np.linalg.qr(np.vander(np.linspace(-1, 1, 8), 3))[0] * [3, 1.5, 0.7]
    observed = (np.array([0.5, -0.3, 0.2]) + [0.3, 0.15, 0.2] * rng.standard_normal((12, 3))) @ design.T
    observed += sigma * rng.standard_normal(observed.shape)

    def model(op):
        mu, spread = pm.Normal("mu", 0, 1, shape=3), pm.HalfNormal("spread", 0.5, shape=3)
        pm.Normal(
            "y", op((mu + spread * pm.Normal("e", shape=(12, 3))).ravel()), sigma, observed=observed.ravel()
        )

    # The design's columns are orthogonal, so each has a hierarchy of its own.
    exact, spreads = {}, np.linspace(0.001, 2, 4000)
    for i, column in enumerate(design.T):
        estimates, variances = (
            observed @ column / (column @ column),
            spreads**2 + sigma**2 / (column @ column),
        )
        precision = 1 + 12 / variances
        means = estimates.sum() / variances / precision
        logs = -0.5 * (
            estimates @ estimates / variances
            - means**2 * precision
            + 12 * np.log(variances)
            + np.log(precision)
        )
        weights = softmax(logs + stats.halfnorm.logpdf(spreads, scale=0.5))
        exact |= moments({f"spread[{i}]": spreads, f"mu[{i}]": means}, weights)
        mean, sd = exact[f"mu[{i}]"]
        exact[f"mu[{i}]"] = mean, np.sqrt(sd**2 + weights @ (1 / precision))
    bounds = {f"x{i}": (-8, 8) for i in range(36)}
    return {
        "simulator": lambda x: np.ravel(x.reshape(12, 3) @ design.T),
        "bounds": bounds,
        "observed": None,
        "sigma": None,
        "model": model,
        "exact": exact,
    }


MAKERS = {
    maker.__name__: maker
    for maker in (overruled_prior, failing_band, narrow_band, split_data, never_yields, twelve_groups)
}
