"""The surrogate for a cloud of rows, in a box of its own.

It is constant from half a box's width beyond that. So a chain gains nothing by going further, and the box serves as a
trust region that follows the rows wherever they lead.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.spatial import KDTree

from pcksurrogate.element import Samples
from pcksurrogate.prediction import EXTRAPOLATION
from pcksurrogate.space import Array, Domain, Ellipsoid, farthest_points
from pcksurrogate.surrogate import (
    TRAINING_RADIUS,
    MultiElementPCK,
    PatchFit,
    fit_boundary,
    fit_elements,
    fit_patch,
    packed_form,
    patched_surrogate,
)
from pymc_ext.calibration.context import Context
from pymc_ext.calibration.posterior import bulk, depth
from pymc_ext.model import SurrogateOp

# Variances that are added to a cloud's in turn, as shares of the prior's, until its region holds enough runs.
WIDENINGS = 4.0 ** np.arange(-18, 12)
# A run's error is judged by the leave-one-out errors of this many near it.
NEIGHBOURS = 3


@dataclass(eq=False)
class LocalFit:
    """The `patches` and the `support` in the (2, d) `box`, which were fitted to the table's first `rows`.

    They predict the logarithms of the outputs that are marked `logarithmic`. An error of `scale` in an output of every
    row would bend the log-likelihood by one.
    """

    context: Context
    box: Array
    patches: list[PatchFit]
    support: PatchFit
    logarithmic: Array
    scale: Array
    rows: int

    @classmethod
    def around(
        cls, context: Context, cloud: Array, z: Array, outputs: Array, rough: bool = False
    ) -> LocalFit:
        """Fit the runs around the (n, d) `cloud`, where the (k, rows, m) `outputs` are expected, the last at z.

        A `rough` fit is one patch, and has any outputs that lie very far from those pulled in.
        """
        table, options = context.table, context.options
        worked, (domain, region) = ~table.failed, _enclose(context, cloud)
        logarithmic = _needs_logarithm(context, z, outputs[-1])
        scale = _noise_scale(context, z, outputs[-1], logarithmic)
        unit, fitted = domain.to_unit(table.x[worked]), _as_fitted(table.outputs[worked], logarithmic)
        expected = _as_fitted(outputs.reshape(-1, len(scale)), logarithmic)
        # In one row, the noise is this many times the scale.
        nats = KDTree(expected / scale).query(fitted / scale)[0] ** 2 / context.target.rows.count / 2
        if rough:
            distances = np.sqrt(nats)[:, None] + 1e-300
            shrink = np.minimum(options.screening_clip * np.median(distances) / distances, 1)
            rows = farthest_points(unit, unit[:0], options.survey_rows)
            fit = fit_patch(
                Samples(unit, expected[0] + shrink * (fitted - expected[0]), scale).take(rows), region
            )
            patches = [replace(fit, rows=rows[fit.rows])]
        else:
            # A row may have far more outputs than inputs, and the rows lie far apart beside their noise.
            nats = nats / max(1.0, np.median(nats[region.radius(unit) < 1]) / bulk(domain.dimension))
            samples = Samples(unit, fitted, scale, np.clip(nats / depth(domain.dimension) - 1, 0, 1e30) ** 2)
            patches = fit_elements(samples, region, nats < depth(domain.dimension))
        support = fit_boundary(domain.to_unit(table.x), worked, region)
        return cls(
            context, np.array([domain.low, domain.high]), patches, support, logarithmic, scale, len(table.x)
        )

    @cached_property
    def domain(self) -> Domain:
        return replace(self.context.domain, low=self.box[0], high=self.box[1])

    @property
    def region(self) -> Ellipsoid:
        return self.support.patch.region

    @property
    def has_boundary(self) -> bool:
        """Whether runs fail in a part of its region."""
        return bool(len(self.support.patch.element.points))

    @cached_property
    def surrogates(self) -> tuple[MultiElementPCK, MultiElementPCK]:
        """That of the outputs, and that of the support."""
        table = self.context.table.first(self.rows)
        worked, everywhere = ~table.failed, [fit.reaching(1e9) for fit in self.patches]
        fitted = _as_fitted(table.outputs[worked], self.logarithmic)
        return (
            patched_surrogate(self.domain, table.x[worked], fitted, everywhere, 0.0),
            patched_surrogate(
                self.domain, table.x, np.where(worked, 1.0, -1.0), [self.support.reaching(1e9)], 0.0
            ),
        )

    def use(self) -> None:
        """Make it that of the context's density."""
        self.context.density.use(*self.surrogates, self.logarithmic)

    def predict(self, x: Array) -> Array:
        """The (..., m) outputs at (..., d) inputs."""
        fitted = self._evaluate(0, x)[..., 0, :]
        return np.where(self.logarithmic, np.exp(np.minimum(fitted * self.logarithmic, 700)), fitted)

    def support_at(self, x: Array) -> Array:
        """At (..., d) inputs: 1 or more among the runs that worked, and -1 or less among any that fail in a region."""
        return self._evaluate(1, x)[..., 0, 0]

    def near_boundary(self, x: Array) -> float:
        """The largest share of any row's (n, rows, d) draws that lies where it is unknown whether runs fail."""
        return float(np.mean(self.support_at(x) < self.context.options.doubtful_support, axis=0).max())

    def beyond_region(self, x: Array) -> tuple[float, Array]:
        """The largest share of any row's (n, rows, d) draws, or of their variance, that lies beyond its region.

        A false mode of the extrapolation may hold a few draws, and yet much of a variance. Also return those rows.
        """
        beyond = (
            self.radius(x.reshape(-1, x.shape[-1])).reshape(x.shape[:2]) > self.context.options.hidden_radius
        )
        warped = self.domain.warped(x)
        squares = (warped - warped.mean(axis=0)) ** 2 + 1e-300
        shares = np.sum(beyond[..., None] * squares, axis=0) / squares.sum(axis=0)
        return float(max(beyond.mean(axis=0).max(), shares.max())), x[beyond]

    def expected_error(self, x: Array) -> Array:
        """By its error bars: the sd of the log-likelihood's error, if all rows were like each of these."""
        return np.sqrt(np.sum(self._evaluate(0, x, variance=True)[..., 1, :] / self.scale**2, axis=-1)) + 1e-9

    def error(self, x: Array, outputs: Array) -> Array:
        """The same by the simulator's `outputs` there."""
        misses = _as_fitted(outputs, self.logarithmic) - self._evaluate(0, x)[:, 0]
        return np.linalg.norm(np.clip(misses / self.scale, -1e100, 1e100), axis=1) + 1e-9

    def nearby_error(self, x: Array) -> Array:
        """The same by the leave-one-out errors of the nearest runs, which show a kink that the error bars do not."""
        table = self.context.table.first(self.rows)
        rows = np.concatenate([fit.rows for fit in self.patches])
        errors = np.linalg.norm(np.vstack([fit.errors for fit in self.patches]) / self.scale, axis=1)
        near = KDTree(self.whitened(table.x[~table.failed][rows])).query(
            self.whitened(x), list(range(1, 1 + min(NEIGHBOURS, len(rows))))
        )[1]
        return errors[near].mean(axis=1) + 1e-9

    def resolution(self) -> float:
        """The typical leave-one-out error over the prior, as a share of the typical distance between the outputs."""
        table, fit = self.context.table.first(self.rows), self.patches[0]
        x, outputs = (part[~table.failed][fit.rows] for part in (table.x, table.outputs))
        # Each row of the prior counts for its nearest run, so that a crowd of earlier runs cannot flatter the fit.
        near = KDTree(self.whitened(x)).query(self.whitened(self.context.prior_rows))[1]
        fitted = _as_fitted(outputs[near], self.logarithmic)
        parts = fit.errors[near], fitted - np.median(fitted, axis=0)
        errors, sizes = (np.median(np.linalg.norm(part / self.scale, axis=1)) for part in parts)
        return float(errors / max(sizes, 1.0))

    def whitened(self, x: Array) -> Array:
        """The (n, d) inputs in the frame in which its region is the unit ball."""
        return (self.domain.to_unit(x) - self.region.centre) @ self.region.whitener

    def radius(self, x: Array) -> Array:
        return np.linalg.norm(self.whitened(x), axis=1)

    def clipped(self, x: Array) -> Array:
        """The nearest (n, d) inputs within the bounds and within its trust region."""
        (origin, width), domain = self.domain.frame(), self.domain
        ends = origin + np.array([[-EXTRAPOLATION], [1 + EXTRAPOLATION]]) * width
        limits = self.box.copy()
        limits[:, domain.free] = np.where(domain.log[domain.free], np.exp(np.minimum(ends, 700)), ends)
        return np.clip(np.clip(np.nan_to_num(x), *limits), self.context.domain.low, self.context.domain.high)

    def is_stale(self) -> bool:
        """Whether there are new runs that it would train on."""
        return bool(np.any(self.radius(self.context.table.x[self.rows :]) < TRAINING_RADIUS))

    def for_user(self) -> MultiElementPCK:
        """A surrogate of the outputs themselves, which is rough beyond the region."""
        table, patches = self.context.table.first(self.rows), self.patches
        x, outputs = table.x[~table.failed], table.outputs[~table.failed]
        if self.logarithmic.any():
            unit = self.domain.to_unit(x)
            inside = self.region.radius(unit) < 1
            scale = self.scale * np.where(self.logarithmic, np.median(np.abs(outputs[inside]), axis=0), 1)
            patches = fit_elements(Samples(unit, outputs, scale), self.region, inside)
        near = np.unique(np.concatenate([fit.rows for fit in patches]))
        patches = [replace(fit, rows=np.searchsorted(near, fit.rows)) for fit in patches]
        return patched_surrogate(
            self.domain, x[near], outputs[near, 0] if self.context.scalar else outputs[near], patches
        )

    def as_op(self) -> Any:
        """What stands for the simulator in the model that the user receives."""
        marks = self.logarithmic if self.logarithmic.any() else None
        return _Exponentiated(SurrogateOp(self.surrogates[0]), marks, self.context.scalar)

    def _evaluate(self, which: int, x: Array, variance: bool = False) -> Array:
        """Shaped (..., moments, m). Unlike `predict` of a surrogate, it does not warn beyond the box."""
        from_packed = packed_form(self.surrogates[which]).evaluate
        values = from_packed(np.ascontiguousarray(x.reshape(-1, x.shape[-1])), variance)[0][:, :, 0]
        return values.reshape(*x.shape[:-1], *values.shape[1:])


class _Exponentiated:
    """An Op whose `logarithmic` outputs are brought back to their own scale, and whose one output may be `scalar`."""

    def __init__(self, op: SurrogateOp, logarithmic: Array | None, scalar: bool) -> None:
        self._op, self._logarithmic, self._scalar = op, logarithmic, scalar

    def __call__(self, x: Any) -> Any:
        outputs, marks = self._op(x), self._logarithmic
        outputs = outputs if marks is None else pt.switch(marks, pt.exp(marks * outputs), outputs)
        return outputs[..., 0] if self._scalar else outputs

    def mean_and_variance(self, x: Any) -> tuple[Any, Any]:
        """The check asks for so small an error that the variance is left out."""
        return (mean := self(x)), pt.zeros_like(mean)


def _as_fitted(outputs: Array, logarithmic: Array) -> Array:
    return np.where(logarithmic, np.log(np.maximum(outputs, 1e-300)), outputs)


def _enclose(context: Context, cloud: Array) -> tuple[Domain, Ellipsoid]:
    """A region that holds the cloud and enough runs, and the box around it. What never varies is fixed in that."""
    limits, options, table, prior = context.domain, context.options, context.table, context.prior_rows
    frame = replace(limits, low=prior.min(axis=0), high=prior.max(axis=0))
    unit, runs = frame.to_unit(cloud), frame.to_unit(table.x[~table.failed])
    centre, covariance = unit.mean(axis=0), np.atleast_2d(np.cov(unit.T, bias=True))
    for widening in WIDENINGS:
        own = covariance + widening * np.diag(frame.to_unit(prior).var(axis=0))
        reach = max(Ellipsoid.around(centre, own, 1).radius(unit).max(), 1.0)
        region = Ellipsoid.around(centre, own, options.cloud_margin * reach)
        if np.sum(region.radius(runs) < 1) >= min(options.cloud_runs * (frame.dimension + 1), len(runs)):
            break
    (origin, width), box = frame.frame(), np.array([frame.low, frame.high])
    ends = origin + width * (centre + np.outer([-1, 1], region.half_widths))
    box[:, frame.free] = np.where(frame.log[frame.free], np.exp(np.clip(ends, -700, 700)), ends)
    low, high = np.clip(box, limits.low, limits.high)
    domain = replace(limits, low=low, high=high)
    own_origin, own_width = domain.frame()
    centre = (origin + width * centre - own_origin) / own_width
    return domain, Ellipsoid(centre, region.whitener * (own_width / width)[:, None])


def _needs_logarithm(context: Context, z: Array, outputs: Array) -> Array:
    """Mark the outputs that have always been positive, and that the likelihood would not take otherwise."""
    target, table = context.target, context.table
    positive = np.all(table.outputs[~table.failed] > 0, axis=0)
    usual = np.where(positive, np.abs(outputs), outputs).ravel()
    if not target.terms(z, usual)[1, 0] > -np.inf:
        return positive
    return target.one_by_one(z, usual, -usual, positive) == -np.inf


def _noise_scale(context: Context, z: Array, outputs: Array, logarithmic: Array) -> Array:
    """Errors of one sign add up if the data see a sum of rows, and those of both signs if they see differences."""
    table = context.table
    sizes = np.abs(table.outputs[~table.failed])
    sizes = np.maximum(np.median(sizes, axis=0), np.abs(outputs).max(axis=0))
    sizes = np.maximum(sizes, 1e-6 * sizes.max()) + 1e-300
    guess, most = np.where(logarithmic, [[0.01], [0.5]], [0.01 * sizes, 1e3 * sizes])
    outputs = np.where(logarithmic, np.abs(outputs), outputs)
    pattern, signs = (
        np.where(logarithmic, outputs, 1.0),
        np.random.default_rng(0).choice([-1, 1], (len(outputs), 1)),
    )
    with np.errstate(invalid="ignore"):
        scales = [
            context.target.noise_scale(z, outputs.ravel(), guess, most, (pattern * own).ravel())
            for own in (1, signs)
        ]
    return np.nan_to_num(np.fmin(*scales), nan=1.0)
