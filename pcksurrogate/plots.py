"""Pictures of a fitted surrogate. Each function draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from pcksurrogate.errors import InputError, some
from pcksurrogate.partition import SLANTED
from pcksurrogate.surrogate import Surrogate, packed_form

__all__ = ["partition", "predictions", "sobol"]


def literal(name: object) -> str:
    """A name as Matplotlib must be given it, so that dollar signs are not read as mathematics."""
    return str(name).replace("$", r"\$")


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def predictions(
    surrogate: Surrogate, X: ArrayLike | None = None, y: ArrayLike | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot predicted against true values.

    Parameters
    ----------
    surrogate : MultiElementPCK or SparsePCE
    X, y : array, optional
        Held-out runs. By default each training run is predicted without its own row.
    ax : matplotlib.axes.Axes, optional
    """
    check_is_fitted(surrogate)
    if (X is None) != (y is None):
        raise InputError("Give both X and y, or neither.")
    true = np.ravel(surrogate.y_train_ if y is None else y)
    predicted = np.ravel(surrogate.loo_predictions_ if X is None else surrogate.predict(X))
    if true.shape != predicted.shape:
        raise InputError(f"y has {true.size} values, but there are {predicted.size} predictions.")
    ax = axes_or_new(ax)
    ax.plot(true, predicted, ".", markersize=3, alpha=0.6, rasterized=True)
    ax.axline((true.mean(), true.mean()), slope=1, color="0.3", linewidth=0.8)
    ax.set(xlabel="simulator", ylabel="surrogate, leaving each run out" if X is None else "surrogate")
    return ax


def partition(
    surrogate: Surrogate,
    inputs: Sequence[str] | None = None,
    *,
    at: Mapping[str, float] | None = None,
    output: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Plot the prediction over a 2-D slice, with the elements that the slice passes through.

    Parameters
    ----------
    surrogate : MultiElementPCK or SparsePCE
    inputs : pair of str, optional
        The slice's axes. By default, the two inputs that are cut most often.
    at : dict, optional
        Values of the other inputs. By default, the middle of their bounds.
    output : int
        Which entry of a curve to show.
    ax : matplotlib.axes.Axes, optional
    """
    check_is_fitted(surrogate)
    packed = packed_form(surrogate)
    domain, names = packed.domain, packed.domain.free_names
    if inputs is None:
        cuts = (
            np.bincount([box.axis for box in packed.tree.walk() if box.axis >= 0], minlength=len(names)) * 1.0
        )
        for box in (box for box in packed.tree.walk() if box.axis == SLANTED and box.surface is not None):
            slopes = np.abs(box.surface.slopes(domain.to_unit(surrogate.X_train_))).mean(axis=0)  # type: ignore[union-attr]
            cuts += slopes / slopes.max()
        inputs = [names[i] for i in np.sort(np.argsort(-cuts, kind="stable")[:2])]
    if len(set(inputs)) != 2 or not {*inputs, *(at or {})} <= set(names):
        raise InputError(f"A slice needs two inputs that vary, and these do: {some(names)}.")
    plane = [names.index(name) for name in inputs]
    point = domain.from_unit(np.full(len(names), 0.5))
    for name, value in (at or {}).items():
        point[domain.names.index(name)] = value
    unit = np.tile(domain.to_unit(point), (200, 200, 1))
    unit[..., plane[0]], unit[..., plane[1]] = np.meshgrid(*[np.linspace(0, 1, 200)] * 2)
    X, columns = domain.from_unit(unit), domain.free[plane]
    values = packed.evaluate(X.reshape(200 * 200, -1))[0][:, 0, 0, output].reshape(200, 200)

    ax = axes_or_new(ax)
    mesh = ax.pcolormesh(X[..., columns[0]], X[..., columns[1]], values, shading="gouraud", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="prediction")
    for leaf, sides in zip(packed.tree.leaves(), surrogate.element_bounds_[:, columns], strict=False):
        probe = unit[0, :1].copy()
        probe[0, plane] = (leaf.low + leaf.width / 2)[plane]
        if not leaf.sides and leaf.owns(probe)[0]:
            width, height = sides[:, 1] - sides[:, 0]
            ax.add_patch(
                Rectangle(tuple(sides[:, 0]), width, height, fill=False, color="white", linewidth=1.5)
            )
    flat = unit.reshape(200 * 200, -1)
    # Each is zero on an outline: that of a patch, or of an element that a surface bounds.
    outlines = [leaf.owns(flat) - 0.5 for leaf in packed.tree.leaves() if leaf.sides]
    for patch in packed.patches:
        outlines.append(radius := patch.region.radius(flat) - 1)
        inside = radius < 0
        for surface, upper in patch.sides:
            outlines.append(np.where(inside, surface.values(flat), np.nan))
            inside &= surface.is_upper(flat) == upper
    for outline in (
        outline.reshape(200, 200) for outline in outlines if np.any(outline < 0) and np.any(outline > 0)
    ):
        ax.contour(X[..., columns[0]], X[..., columns[1]], outline, [0], colors="white", linewidths=1.5)
    scales: Any = np.where(domain.log[columns], "log", "linear").tolist()
    ax.set(xlabel=literal(inputs[0]), ylabel=literal(inputs[1]), xscale=scales[0], yscale=scales[1])
    return ax


def sobol(surrogate: Surrogate, *, ax: Axes | None = None) -> Axes:
    """Plot first-order and total Sobol indices. A curve's entries are weighted by their variance.

    Parameters
    ----------
    surrogate : MultiElementPCK or SparsePCE
    ax : matplotlib.axes.Axes, optional
    """
    return draw_sobol(axes_or_new(ax), surrogate)


def draw_sobol(ax: Axes, surrogate: Surrogate, most: int | None = None) -> Axes:
    """Of more inputs than `most`, only those with the largest total indices are drawn."""
    indices = surrogate.sobol_indices()
    if "output" in indices.dims:
        indices = indices.weighted(indices["variance"]).mean("output").fillna(0)
    if most is not None and indices.sizes["input"] > most:
        indices = indices.isel(input=np.argsort(-indices["total"].to_numpy(), kind="stable")[:most])
    rows = np.arange(indices.sizes["input"])
    ax.barh(rows - 0.2, indices["first_order"], height=0.4, label="alone")
    ax.barh(rows + 0.2, indices["total"], height=0.4, label="with interactions")
    ax.set_yticks(rows, [literal(name) for name in indices["input"].to_numpy()])
    ax.set(xlabel="share of the variance (Sobol index)", ylim=(len(rows) - 0.4, -0.6))
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    return ax
