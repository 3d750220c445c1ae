"""The multi-element Polynomial-Chaos-Kriging regressor."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from pcksurrogate._support import one_blas_thread, progress_bar, starmap
from pcksurrogate.element import KERNELS, OPTIMIZERS, Fit, Samples, Settings, fit_element
from pcksurrogate.errors import InputError, some, warn, whole_number
from pcksurrogate.partition import Box, Splitter, fewest_points, share_out, training_rows
from pcksurrogate.prediction import Packed, element_alone
from pcksurrogate.space import Array, Bounds, Domain
from pcksurrogate.surrogate.base import Surrogate
from pcksurrogate.surrogate.doubt import with_doubts
from pcksurrogate.surrogate.expansion import SparsePCE
from pcksurrogate.surrogate.validation import output_scale, require_few_inputs

MAX_ELEMENT_POINTS = 5000
MAX_ELEMENTS = 10_000
# Neighbours are mixed within this share of the overlap.
BLEND_SHARE = 0.25
# The summed squares of the elements' sizes above which a fit takes several seconds.
LONG_FIT = 8e6
# Below this relative MSE, noise cannot be told from the trend's own truncation, and is not worth a warning.
FAINT = 1e-6


class MultiElementPCK(Surrogate):
    """A surrogate made of boxes, each with a sparse polynomial trend and a Kriging correction.

    Parameters
    ----------
    bounds : dict or (d, 2) array, optional
        ``{name: (low, high)}``, or ``(low, high, "log")`` to fit in the logarithm. Equal bounds
        hold an input fixed. By default the bounds are the range of X.
    splits : "auto", int or sequence of int
        "auto" cuts at kinks and jumps, be they straight, slanted or curved, where a cut lowers the
        error, and where an element grows costly. A sequence is a regular grid, with a count for each
        input. One number is a total that the inputs share by their Sobol indices.
    element_size : int
        With "auto", an element that holds more points than this is halved.
    overlap : float
        Each element also trains on its neighbours' points within this share of its width.
        0 is the paper's method, and is right where a face of a regular grid lies on a true jump.
    blend : bool
        Mix neighbouring elements smoothly near their faces, so that the prediction and its
        gradient are continuous. Faces at detected kinks and jumps stay sharp, as do all faces
        when `overlap` is 0.
    degrees : (int, int)
        The lowest and highest degree tried for the trend.
    q : float
        The hyperbolic truncation of the basis; 1 keeps all interactions.
    kernel : {"gaussian", "matern52"}
    nugget : "auto", "fit" or float
        "auto" interpolates unless the data look noisy, and then fits a nugget and warns. "fit"
        always fits one. A number fixes it, as a share of the process variance.
    optimizer : {"scan", "genetic"}
        How length scales are found: a scan followed by L-BFGS, or differential evolution.
    n_jobs : int
        Processes used for long fits; -1 is one for each core. The result does not depend on it.
    progress : bool
        Show a progress bar for long fits, on a terminal.
    random_state : int
        Seeds the genetic search, and the subsets that guide the cuts of large data sets.

    Attributes
    ----------
    loo_error_ : float
        The leave-one-out relative mean squared error, averaged over the outputs.
    element_loo_errors_ : (n_elements,) array
        The same for each element, relative to the variance of all the data.
    loo_predictions_ : array
        Each training output, as predicted without its own row.
    n_elements_ : int
    element_bounds_ : (n_elements, d, 2) array
        The box around each. Elements on either side of a slanted or curved cut share one.
    input_names_ : list of str
    bounds_ : dict
    X_train_, y_train_ : array
        The training data, without exact repeats.

    Examples
    --------
    >>> X = mipt({"a": (0, 1), "b": (0, 2)}, 100, random_state=0)
    >>> surrogate = MultiElementPCK().fit(X, np.abs(X[:, 0] - 0.3) + np.sin(X[:, 1]))
    >>> mean, std = surrogate.predict([[0.5, 1.0]], return_std=True)
    """

    _stored_as = "MultiElementPCK"

    def __init__(
        self,
        bounds: Bounds | None = None,
        splits: str | int | Sequence[int] = "auto",
        *,
        element_size: int = 800,
        overlap: float = 0.25,
        blend: bool = True,
        degrees: tuple[int, int] = (2, 6),
        q: float = 0.95,
        kernel: str = "gaussian",
        nugget: str | float = "auto",
        optimizer: str = "scan",
        n_jobs: int = -1,
        progress: bool = True,
        random_state: int | None = 0,
    ) -> None:
        self.bounds = bounds
        self.splits = splits
        self.element_size = element_size
        self.overlap = overlap
        self.blend = blend
        self.degrees = degrees
        self.q = q
        self.kernel = kernel
        self.nugget = nugget
        self.optimizer = optimizer
        self.n_jobs = n_jobs
        self.progress = progress
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit the surrogate to simulator runs.

        Parameters
        ----------
        X : (n, d) array or data frame
        y : (n,) or (n, m) array

        Returns
        -------
        self
        """
        settings = self._settings()
        domain, X, y = self._training_data(X, y)
        outputs = y.reshape(len(y), -1)
        samples = Samples(domain.to_unit(X), outputs, output_scale(outputs))
        counts = self._checked_splits(domain)
        with one_blas_thread():
            if counts is None:
                tree, fits = self._fit_automatic(samples, settings)
            else:
                tree = Box.grid(
                    counts if isinstance(counts, list) else self._shared_out(counts, domain, samples)
                )
                fits = self._fit_grid(tree, samples, settings)
        self._assemble(domain, tree, fits, X, y)
        self._warn_about(tree, fits, samples)
        return self

    def _settings(self) -> Settings:
        for name, choices in (("kernel", KERNELS), ("optimizer", OPTIMIZERS)):
            if getattr(self, name) not in choices:
                raise InputError(f"{name} must be one of {choices}, not {getattr(self, name)!r}.")
        if not isinstance(self.overlap, int | float) or not 0 <= self.overlap <= 1:
            raise InputError(f"overlap must lie between 0 and 1, not {self.overlap!r}.")
        whole_number("element_size", self.element_size, 20)
        fixed = isinstance(self.nugget, int | float) and not isinstance(self.nugget, bool)
        if not (0 <= float(self.nugget) < np.inf if fixed else self.nugget in ("auto", "fit")):
            raise InputError(f'nugget must be "auto", "fit" or a number of at least 0, not {self.nugget!r}.')
        seed = 0 if self.random_state is None else whole_number("random_state", self.random_state, 0)
        return Settings(*self._checked_basis(), self.kernel, self.nugget, self.optimizer, seed)

    def _checked_splits(self, domain: Domain) -> list[int] | int | None:
        """Counts for the free inputs, or a total, or None for "auto"."""
        splits: Any = self.splits
        if isinstance(splits, str):
            if splits != "auto":
                raise InputError(
                    f'splits must be "auto", a total, or a count for each input, not {splits!r}.'
                )
            return None
        if np.ndim(splits) == 0:
            counts = [whole_number("splits", splits, 1)]
        elif len(splits) != len(domain.names):
            raise InputError(f"splits has {len(splits)} counts, but there are {len(domain.names)} inputs.")
        else:
            counts = [whole_number(f"splits for {domain.names[i]!r}", splits[i], 1) for i in domain.free]
        if math.prod(counts) > MAX_ELEMENTS:
            raise InputError(f"splits gives {math.prod(counts)} elements, and the limit is {MAX_ELEMENTS}.")
        return counts if np.ndim(splits) else counts[0]

    def _shared_out(self, total: int, domain: Domain, samples: Samples) -> list[int]:
        if total == 1:
            return [1] * domain.dimension
        expansion = SparsePCE([(0, 1)] * domain.dimension, degrees=self.degrees, q=self.q)
        indices = expansion.fit(np.clip(samples.unit, 0, 1), samples.outputs).sobol_indices()
        return share_out(total, indices["total"].mean("output").to_numpy())

    def _fit_grid(self, tree: Box, samples: Samples, settings: Settings) -> list[tuple[Array, Fit]]:
        leaves, unit = tree.leaves(), samples.unit
        _require_affordable(max(int(leaf.owns(unit).sum()) for leaf in leaves))

        def fit_to(members: dict[Box, Array]) -> dict[Box, tuple[Array, Fit]]:
            jobs = [(samples.take(rows, leaf.owns), settings) for leaf, rows in members.items()]
            work = sum(len(rows) ** 2 for rows in members.values()) * (
                10 if self.optimizer == "genetic" else 1
            )
            return dict(
                zip(
                    members,
                    zip(members.values(), self._map(fit_element, jobs, work), strict=True),
                    strict=True,
                )
            )

        fits = fit_to({leaf: training_rows(leaf, unit, self.overlap) for leaf in leaves})
        # Large elements go without most of their neighbours, to save time. The few that hold the error get more.
        errors = np.array([np.mean((fit.errors / samples.output_scale) ** 2) for _, fit in fits.values()])
        worst = [leaves[i] for i in np.flatnonzero(errors > 3 * errors.mean())]
        wider = {leaf: training_rows(leaf, unit, self.overlap, generous=True) for leaf in worst}
        fits |= fit_to({leaf: rows for leaf, rows in wider.items() if len(rows) > len(fits[leaf][0])})
        return list(fits.values())

    def _fit_automatic(self, samples: Samples, settings: Settings) -> tuple[Box, list[tuple[Array, Fit]]]:
        predictor = partial(element_alone, KERNELS.index(self.kernel))
        splitter = Splitter(samples, settings, self.overlap, self.element_size, predictor)
        tree = Box.cube(samples.unit.shape[1])
        with progress_bar(1, self.progress and len(samples.unit) > 5000) as report:
            report("choosing cuts", 0)
            splitter.cut_costly(tree)
        leaves = tree.leaves()
        sizes = [int(leaf.owns(samples.unit).sum()) for leaf in leaves]
        _require_affordable(max(sizes))
        subtrees = self._map(splitter.grow, [(leaf,) for leaf in leaves], 8 * sum(size**2 for size in sizes))
        for leaf, grown in zip(leaves, subtrees, strict=True):
            vars(leaf).update(vars(grown.box))
        return tree, [fit for grown in subtrees for fit in grown.fits]

    def _map(self, function: Any, jobs: list[Any], work: float) -> list[Any]:
        results = []
        long = work > LONG_FIT
        with progress_bar(len(jobs), self.progress and long) as report:
            report("fitting elements", 0)
            for result in starmap(function, jobs, self.n_jobs if long and len(jobs) > 1 else 1):
                results.append(result)
                report(f"fitted {len(results)} of {len(jobs)}", len(results))
        return results

    def _assemble(self, domain: Domain, tree: Box, fits: list[tuple[Array, Fit]], X: Array, y: Array) -> None:
        """Become the surrogate whose leaves have these training rows and fits."""
        outputs, unit = y.reshape(len(y), -1), domain.to_unit(X)
        scale, predictions, element_errors = output_scale(outputs), np.full(outputs.shape, np.nan), []
        for leaf, (rows, fit) in zip(tree.leaves(), fits, strict=True):
            own = leaf.owns(unit[rows])
            predictions[rows[own]] = outputs[rows[own]] - fit.errors[own]
            judged = fit.errors[own] if own.sum() >= 3 else fit.errors
            element_errors.append(np.mean((judged / scale) ** 2))
        blend = BLEND_SHARE * self.overlap if self.blend else 0.0
        packed = Packed(domain, tree, [fit.element for _, fit in fits], KERNELS.index(self.kernel), blend)
        # No element has trained on a run that lies on the wrong side of a surface.
        if (strays := np.isnan(predictions[:, 0])).any():
            predictions[strays] = packed.evaluate(X[strays])[0][:, 0, 0]
        self._adopt(with_doubts(packed, unit), X, y, predictions, np.array(element_errors))

    def _warn_about(self, tree: Box, fits: list[tuple[Array, Fit]], samples: Samples) -> None:
        owned = np.array(
            [leaf.owns(samples.unit[rows]).sum() for leaf, (rows, _) in zip(tree.leaves(), fits, strict=True)]
        )
        least = fewest_points(samples.unit.shape[1])
        if len(sparse := np.flatnonzero(owned < least)):
            warn(
                f"Too few points (under {least}) in {len(sparse)} of {len(owned)} elements: {some(sparse.tolist())}. "
                "They use a smaller basis, and borrow the nearest points of any neighbours. "
                "Use more runs or fewer splits."
            )
        noisy = np.array([fit.element.nuggets.any() for _, fit in fits])
        if self._conflicting and self.nugget != "fit":
            cure = "A nugget was fitted." if self.nugget == "auto" else 'Use nugget="fit".'
            warn(f"The simulator is not deterministic: repeated rows of X have different outputs. {cure}")
        elif self.nugget == "auto" and owned[noisy].sum() > 0.3 * owned.sum() and self.loo_error_ > FAINT:
            warn(
                "The outputs look noisy: the simulator is not deterministic, or varies faster than the design "
                'resolves. A nugget was fitted. Pass nugget="fit" to accept that, or nugget=0 to interpolate.'
            )


def check_before_running(surrogate: MultiElementPCK, domain: Domain, runs: int) -> None:
    """Refuse now what `fit` would refuse after the simulator's time is spent."""
    surrogate._settings()
    require_few_inputs(domain)
    if (counts := surrogate._checked_splits(domain)) is not None:
        _require_affordable(runs // int(np.prod(counts)))


def _require_affordable(points: int) -> None:
    if points > MAX_ELEMENT_POINTS:
        raise InputError(
            f"An element holds {points} points, and the limit is {MAX_ELEMENT_POINTS}: time grows with the "
            'cube of that number. Use more splits, or splits="auto".'
        )
