"""Other libraries' Gaussian processes. Each function fits one, and returns its predictor.

`start` is a length scale near the optimum, in the units of X.
From their default starts, all three can end on the
likelihood's plateau, where they predict no better than a constant.
"""

from functools import partial

import numpy as np


def openturns(X, y, start):
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    dimension = X.shape[1]
    covariance = ot.SquaredExponential([start] * dimension, [1.0])
    covariance.setNuggetFactor(1e-10)
    fitter = ot.GaussianProcessFitter(X, y[:, None], covariance, ot.ConstantBasisFactory(dimension).build())
    fitter.setOptimizationBounds(ot.Interval([start / 3] * dimension, [start * 3] * dimension))
    fitter.run()
    regression = ot.GaussianProcessRegression(fitter.getResult())
    regression.run()
    model = regression.getResult().getMetaModel()
    return lambda at: np.asarray(model(at))[:, 0] if len(at) > 1 else model(at[0])


def smt(X, y, start):
    from smt.surrogate_models import KRG

    theta = 0.5 * (X.std(axis=0) / start) ** 2
    limits = [theta.min() / 9, theta.max() * 9]
    model = KRG(
        theta0=theta, theta_bounds=limits, n_start=1, nugget=1e-10, hyper_opt="Cobyla", print_global=False
    )
    model.set_training_values(X, y)
    model.train()
    # It builds an array of all distances, so large batches go in pieces.
    return lambda at: np.concatenate(
        [model.predict_values(at[i : i + 500])[:, 0] for i in range(0, len(at), 500)]
    )


def scikit_learn(X, y, start):
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF, ConstantKernel

    kernel = ConstantKernel() * RBF([start] * X.shape[1], (start / 3, start * 3))
    return GaussianProcessRegressor(kernel, alpha=1e-10, normalize_y=True).fit(X, y).predict


def mixture_of_experts(X, y):
    """SMT's two Kriging experts, with the sharp boundary between them that a jump needs."""
    from smt.applications import MOE
    from smt.surrogate_models import KRG

    model = MOE(n_clusters=2, smooth_recombination=False, allow=["KRG"])
    # With its default of ten starts, one mixture takes over a minute.
    model._surrogate_type = {"KRG": partial(KRG, n_start=1, hyper_opt="Cobyla")}
    model.set_training_values(X, y[:, None])
    model.train()
    return lambda at: model.predict_values(at).ravel()


PEERS = {"OpenTURNS": openturns, "SMT": smt, "scikit-learn": scikit_learn}
