"""What every fitted surrogate can do: predict, differentiate, rank its inputs and save itself."""

from __future__ import annotations

from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data

from pcksurrogate.errors import InputError, some, warn
from pcksurrogate.prediction import Packed
from pcksurrogate.space import Array, Domain, require_finite
from pcksurrogate.surrogate import validation

if TYPE_CHECKING:
    import xarray as xr

FLOAT = np.dtype(np.float64)


class Surrogate(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """The interface shared by `MultiElementPCK` and `SparsePCE`."""

    bounds: Any
    degrees: Any
    q: float
    # The class's name in a file, which a user's subclass inherits.
    _stored_as: ClassVar[str]

    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """Predict at (n, d) points. Points outside the bounds draw a warning.

        Parameters
        ----------
        X : (n, d) array or data frame
        return_std : bool
            Also return the predictive standard deviation, which includes any fitted noise.

        Returns
        -------
        mean : (n,) or (n, m) array
            Shaped like the training outputs.
        std : array
            Shaped like `mean`; only with `return_std`.
        """
        try:
            if not return_std and (mean := self._packed.mean_at(X)) is not None:
                return mean if self._scalar else mean[None]
        except AttributeError:
            pass  # It is not fitted, which the next line says.
        out = self._evaluate(X, bool(return_std), False)
        if not return_std:
            return out.ravel() if self._scalar else out[:, 0, 0]
        moments = out[:, :, 0, 0] if self._scalar else out[:, :, 0]
        return moments[:, 0], np.sqrt(moments[:, 1])

    def jacobian(self, X: ArrayLike) -> Array:
        """Differentiate the prediction by the inputs, in the user's units.

        Parameters
        ----------
        X : (n, d) array or data frame

        Returns
        -------
        (n, d) or (n, m, d) array
        """
        slopes = self._evaluate(X, False, True)[:, 0, 1:]
        return slopes[:, :, 0] if self._scalar else slopes.transpose(0, 2, 1)

    def sobol_indices(self) -> xr.Dataset:
        """Share the prediction's variance among the inputs, taken as uniform within their bounds.

        Returns
        -------
        xarray.Dataset
            ``first_order`` and ``total`` along ``input``, or (``output``, ``input``) for curves,
            and each output's ``variance``. Inputs marked "log" are uniform in the logarithm.
        """
        from pcksurrogate.surrogate.sensitivity import sobol_dataset

        check_is_fitted(self)
        return sobol_dataset(self._packed, self._scalar)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the surrogate to a netCDF file that `pcksurrogate.load` reads. Saving is atomic.

        Parameters
        ----------
        path : str or path
        """
        from pcksurrogate.surrogate.storage import Stored, write_surrogate

        check_is_fitted(self)
        fit = self._packed, self.X_train_, self.y_train_, self.loo_predictions_, self.element_loo_errors_
        columns = getattr(self, "feature_names_in_", None)
        write_surrogate(Stored(self._stored_as, self.get_params(), columns, *fit), path)

    def summary(self) -> str:
        """Describe the fit in a few lines. ``print(surrogate)`` shows the same text."""
        check_is_fitted(self)
        packed, domain = self._packed, self._packed.domain
        lines = [
            f"{type(self).__name__}: {len(self.X_train_)} runs, {packed.inputs} inputs, "
            f"{packed.outputs} output(s), {self.n_elements_} element(s)",
            f"leave-one-out relative MSE: {self.loo_error_:.3g}",
        ]
        worst = np.argsort(-self.element_loo_errors_, kind="stable")[:12]
        if len(worst) < self.n_elements_:
            lines.append(f"the {len(worst)} elements with the largest errors:")
        lines.append(f"{'element':>7} {'points':>6} {'terms':>5} {'error':>9}  box")
        elements = [*packed.elements, *(patch.element for patch in packed.patches)]
        leaves = packed.tree.leaves()
        for i in np.sort(worst):
            box = self.element_bounds_[i]
            sides = ", ".join(f"{domain.names[j]} {box[j, 0]:.4g} to {box[j, 1]:.4g}" for j in domain.free)
            if i >= len(packed.elements):
                sides = f"a patch within {sides}"
            for surface, upper in leaves[i].sides if i < len(leaves) else ():
                sides += f", on side {1 + upper} of a {'slanted' if surface.is_plane else 'curved'} break"
            points, terms = len(elements[i].points) or len(self.X_train_), len(elements[i].exponents)
            if i >= len(leaves) and (trend := packed.patches[i - len(leaves)].trend) is not None:
                terms += len(trend.exponents)
            if i >= len(leaves) and (groups := packed.patches[i - len(leaves)].groups):
                points = max(len(group.element.points) for group in groups)
                terms = sum(len(group.element.exponents) for group in groups)
                sides += f", in {len(groups)} groups of outputs"
            lines.append(f"{i:>7} {points:>6} {terms:>5} {self.element_loo_errors_[i]:>9.2e}  {sides}")
        return "\n".join(lines)

    def __str__(self) -> str:
        return self.summary() if self.__sklearn_is_fitted__() else repr(self)

    def __sklearn_is_fitted__(self) -> bool:
        return "_packed" in vars(self)

    def _training_data(self, X: Any, y: Any) -> tuple[Domain, Array, Array]:
        """Validate, and return the domain with the distinct rows of X and y."""
        self.__dict__.pop("_packed", None)
        if self.bounds is not None:
            Domain.from_bounds(self.bounds)
        common = {"dtype": np.float64, "ensure_all_finite": False, "order": "C", "copy": True}
        X, y = validate_data(
            self,
            X,
            y,
            validate_separately=({**common, "ensure_min_samples": 2}, {**common, "ensure_2d": False}),
        )
        check_consistent_length(X, y)
        require_finite("X", X)
        require_finite("y", y)
        domain = validation.training_domain(self.bounds, X, getattr(self, "feature_names_in_", None))
        X, outputs, conflicting = validation.without_repeats(X, y.reshape(len(y), -1))
        self._conflicting = conflicting
        return domain, X, outputs[:, 0] if y.ndim == 1 else outputs

    def _checked_basis(self) -> tuple[tuple[int, int], float]:
        degrees = (self.degrees, self.degrees) if np.ndim(self.degrees) == 0 else tuple(self.degrees)
        whole = all(isinstance(degree, int | np.integer) for degree in degrees)
        if len(degrees) != 2 or not whole or not 0 <= degrees[0] <= degrees[1] <= 30:
            raise InputError(f"degrees must be (lowest, highest), between 0 and 30, not {self.degrees!r}.")
        if not isinstance(self.q, int | float) or not 0 < self.q <= 1:
            raise InputError(f"q must lie in (0, 1], not {self.q!r}.")
        return (int(degrees[0]), int(degrees[1])), float(self.q)

    def _adopt(
        self, packed: Packed, X: Array, y: Array, loo_predictions: Array, element_errors: Array
    ) -> None:
        """Become the fitted surrogate that these parts describe."""
        domain, outputs = packed.domain, y.reshape(len(y), -1)
        self.n_features_in_ = packed.inputs
        self.X_train_, self.y_train_, self.loo_predictions_ = X, y, loo_predictions.reshape(y.shape)
        errors = (outputs - loo_predictions.reshape(outputs.shape)) / validation.output_scale(outputs)
        self.loo_error_ = float(np.mean(errors**2))
        self.element_loo_errors_ = element_errors
        self.input_names_, self.bounds_ = list(domain.names), domain.as_dict()
        corners = [np.array([leaf.low, leaf.high]) for leaf in packed.tree.leaves()]
        for region in (patch.region for patch in packed.patches):
            corners.append(np.clip(region.centre + np.outer([-1, 1], region.half_widths), 0, 1))
        self.n_elements_ = len(corners)
        self.element_bounds_ = domain.from_unit(np.array(corners)).transpose(0, 2, 1)
        self._scalar, self._packed = y.ndim == 1, packed

    def _evaluate(self, X: Any, variance: bool, gradient: bool) -> Array:
        packed = self.__dict__.get("_packed")
        # scikit-learn's validation costs fifty times a prediction, so plain arrays go around it.
        plain = type(X) is np.ndarray and X.dtype is FLOAT and X.ndim == 2 and X.flags.carray
        if packed is None or not plain or X.shape[1] != packed.inputs:
            X = self._checked_points(X)
            packed = self._packed
        out, strays = packed.evaluate(X, variance, gradient)
        if strays:
            require_finite("X", X)
            outside = packed.domain.outside(X)
            names = [self.input_names_[i] for i in np.flatnonzero(outside.any(axis=0))]
            warn(
                f"{outside.any(axis=1).sum()} of {len(X)} points lie outside the bounds of {some(names)}. "
                "Predictions there are extrapolated; refit with wider bounds to rely on them."
            )
        return out

    def _checked_points(self, X: Any) -> Array:
        check_is_fitted(self)
        if not hasattr(self, "feature_names_in_") and set(getattr(X, "columns", ())) == set(
            self.input_names_
        ):
            X = X[self.input_names_].to_numpy()
        X = validate_data(self, X, reset=False, dtype=np.float64, ensure_all_finite=False)
        return np.require(X, requirements=["C", "A", "W", "E"])


def packed_form(surrogate: Surrogate) -> Packed:
    """What the kernels evaluate for a fitted surrogate. As a function, it stays out of the public API."""
    return surrogate._packed
