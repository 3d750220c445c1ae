"""Functions on the unit cube that the surrogate is measured on, shared with the tests."""

import numpy as np

G_WEIGHTS = np.array([0.0, 1.0, 4.5, 9.0])


def ishigami(X):
    a, b, c = (2 * np.pi * (X - 0.5)).T
    return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2


def ishigami_indices():
    """First-order and total Sobol indices, in closed form."""
    first, second, joint = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    return np.array([[first, second, 0], [first + joint, second, joint]]) / (first + second + joint)


def g_function(X):
    return np.prod((np.abs(4 * X - 2) + G_WEIGHTS) / (1 + G_WEIGHTS), axis=1)


def g_function_indices():
    parts = 1 / (3 * (1 + G_WEIGHTS) ** 2)
    return np.array([parts, parts * np.prod(1 + parts) / (1 + parts)]) / (np.prod(1 + parts) - 1)


def friedman(X):
    return 10 * np.sin(np.pi * X[:, 0] * X[:, 1]) + 20 * (X[:, 2] - 0.5) ** 2 + 10 * X[:, 3] + 5 * X[:, 4]


def smooth(X):
    return np.sin(3 * X[:, 0] + X[:, 1]) + np.exp(-2 * X[:, 1] * X[:, 2]) + 0.5 * X[:, 2] ** 2


def peak(X):
    return 1 / (1 + 12 * np.sum((X - [0.4, 0.55, 0.6]) ** 2, axis=1))


def kink(X):
    return smooth(X) + 2 * np.abs(X[:, 1] - 0.37) * (1 + X[:, 0])


def jump(X):
    return smooth(X) + (X[:, 1] > 0.63) * (1 + X[:, 2])


def oblique_jump(X):
    return smooth(X) + (X[:, 0] + 0.7 * X[:, 1] > 0.9)


# Each function with its number of inputs.
FUNCTIONS = {
    "smooth": (smooth, 3),
    "peak": (peak, 3),
    "Ishigami": (ishigami, 3),
    "Friedman": (friedman, 5),
    "g-function": (g_function, 4),
    "kink": (kink, 3),
    "jump": (jump, 3),
    "oblique jump": (oblique_jump, 3),
}


def _background(X):
    return np.sin(3 * X[:, 0] + X[:, 1]) + np.exp(-2 * X[:, 1] * X[:, -1]) + 0.5 * X[:, -2] ** 2


def _slant(X):
    return (X - 0.47) @ [1, 0.7, -0.5, 0.8][: X.shape[1]]


def slanted_jump(X):
    return _background(X) + (_slant(X) > 0) * (1 + 0.5 * X[:, -1])


def slanted_kink(X):
    return _background(X) + 2 * np.abs(_slant(X)) * (1 + X[:, 0])


def round_jump(X):
    return _background(X) + (
        np.sum((X - [0.45, 0.55, 0.4][: X.shape[1]]) ** 2, axis=1) < 0.06 * X.shape[1]
    ) * (1 + X[:, 0])


def wavy_jump(X):
    """Its break is the zero of no polynomial."""
    return _background(X) + (X[:, -1] > 0.4 + 0.2 * np.sin(5 * X[:, 0]) + 0.2 * X[:, -2] ** 2) * np.exp(
        0.5 * X[:, 0]
    )


def _hilly(X):
    """One model of 600 runs learns this only roughly."""
    return np.sin(X @ [4, -3, 2.5, 3.5][: X.shape[1]]) + 1 / (1 + 6 * np.sum((X - 0.4) ** 2, axis=1))


def hilly_jump(X):
    return _hilly(X) + (_slant(X) > 0) * (1 + 0.5 * X[:, -1])


def hilly_kink(X):
    return _hilly(X) + 2 * np.abs(_slant(X)) * (1 + X[:, 0])


def crossing_jumps(X):
    return _background(X) + (_slant(X) > 0) + 0.7 * (X[:, 1] - 0.7 * X[:, 0] > 0.1)


# Breaks that follow no axis.
SLANTED = {
    f"{name} in {dimension}": (function, dimension)
    for name, function, dimensions in (
        ("slanted jump", slanted_jump, (2, 3, 4)),
        ("slanted kink", slanted_kink, (2, 3, 4)),
        ("round jump", round_jump, (2, 3)),
        ("wavy jump", wavy_jump, (2, 3)),
        ("hilly jump", hilly_jump, (4,)),
        ("hilly kink", hilly_kink, (3,)),
        ("crossing jumps", crossing_jumps, (2,)),
    )
    for dimension in dimensions
}
