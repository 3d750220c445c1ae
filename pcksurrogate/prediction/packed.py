"""Lay a fitted surrogate out as the flat arrays that `evaluation.py` reads, and call it."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np

from pcksurrogate._support import cores, one_blas_thread
from pcksurrogate.element import Element, Trend
from pcksurrogate.partition import Box, Surface
from pcksurrogate.prediction import evaluation
from pcksurrogate.prediction.one_point import one_mean
from pcksurrogate.prediction.patch import Patch
from pcksurrogate.prediction.tabulation import tabulate
from pcksurrogate.space import Array, Domain

NO_FACTORS = np.empty(0)
# Batches with more correlations than this take over a millisecond, which pays for threads.
THREADED_WORK = 4_000_000


class Packed:
    """An unchanging, evaluable form of a surrogate. `elements` follow the order of the tree's leaves."""

    def __init__(
        self,
        domain: Domain,
        tree: Box,
        elements: Sequence[Element],
        kernel: int,
        blend: float,
        patches: Sequence[Patch] = (),
    ) -> None:
        self.domain, self.tree, self.elements = domain, tree, tuple(elements)
        self.kernel, self.blend, self.patches = kernel, blend, tuple(patches)
        held = [
            *(box.surface for box in tree.walk()),
            *(side[0] for patch in patches for side in patch.sides),
        ]
        self.surfaces = [surface for surface in dict.fromkeys(held) if surface is not None]
        self.groups = [group for patch in patches for group in patch.groups]
        self._laid_out = (
            *(patch.element for patch in patches),
            *elements,
            *(group.element for group in self.groups),
        )
        self.inputs, self.outputs = len(domain.names), len(elements[0].offset)
        self._sizes = [len(element.points) + len(element.exponents) for element in self._laid_out]
        self._factor_starts = np.cumsum([0, *(size * (size + 1) // 2 for size in self._sizes)])
        self._largest = max(self._sizes)
        # Without the variance, and with it.
        self._unthreaded_rows = [
            THREADED_WORK // (self._largest * cost) for cost in (1, 1 + self._largest // 16)
        ]
        self.layout, self.values = self._lay_out()
        self.mean_at = one_mean(self.layout, self.values)

    @cached_property
    def factors(self) -> Array:
        """The elements' variance factors. They are large, so they are built on first use."""
        factors = np.empty(self._factor_starts[-1])
        with one_blas_thread():
            for element, part in zip(
                self._laid_out, np.split(factors, self._factor_starts[1:-1]), strict=True
            ):
                scale = np.concatenate([np.ones(len(element.points)), 1 / _norms(element)])
                part[:] = element.variance_factor(self.kernel) * np.repeat(scale, np.arange(len(scale)) + 1)
        return factors

    @cached_property
    def digest(self) -> str:
        """A hash of every number that a prediction or its variance depends on."""
        parts = [self.layout, self.values]
        parts += [array for element in self._laid_out for array in (element.nuggets, element.trend_factor)]
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()

    def evaluate(self, X: Array, variance: bool = False, gradient: bool = False) -> tuple[Array, int]:
        """Return `evaluation.evaluate`'s output for C-ordered float64 X, and its count of stray entries."""
        size = len(X)
        out = np.empty((size, 1 + variance, 1 + self.inputs if gradient else 1, self.outputs))
        factors = self.factors if variance else NO_FACTORS
        if size <= self._unthreaded_rows[variance] or cores() == 1:
            return out, evaluation.evaluate(self.layout, self.values, factors, X, out)
        return out, self._in_threads(factors, X, out)

    def _in_threads(self, factors: Array, X: Array, out: Array) -> int:
        step = -(-len(X) // (4 * cores()))

        def chunk(start: int) -> int:
            rows = slice(start, start + step)
            return evaluation.evaluate(self.layout, self.values, factors, X[rows], out[rows])

        with ThreadPoolExecutor(cores()) as pool:
            return sum(pool.map(chunk, range(0, len(X), step)))

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if name not in ("factors", "mean_at", "layout", "values")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Laid out afresh, since a pickle may be of an earlier release, or hold read-only memory maps.
        parts = [state[name] for name in ("domain", "tree", "elements", "kernel", "blend")]
        vars(self).update(vars(Packed(*parts, patches=state.get("patches", ()))))  # type: ignore[misc]

    def _lay_out(self) -> tuple[Array, Array]:
        domain, boxes = self.domain, list(self.tree.walk())
        trends = [patch.trend for patch in self.patches if patch.trend is not None]
        exponents = [element.exponents for element in self._laid_out] + [trend.exponents for trend in trends]
        degree = max(int(powers.max()) for powers in exponents)
        header = [
            self.inputs,
            domain.dimension,
            self.outputs,
            self.kernel,
            _depth(self.tree),
            self._largest,
            degree,
            len(self.patches),
            len(boxes),
        ]
        first_record = (
            evaluation.HEADER
            + 2 * domain.dimension
            + evaluation.BOX_RECORD * (len(boxes) + len(self.patches))
        )
        terms_at = first_record + evaluation.ELEMENT_RECORD * len(self._laid_out)
        records = range(first_record, terms_at, evaluation.ELEMENT_RECORD)
        surface_places: dict[Surface | None, int] = {None: 0}
        place = terms_at + sum(element.exponents.size for element in self._laid_out)
        for surface in self.surfaces:
            surface_places[surface], place = place, place + evaluation.SURFACE_RECORD + surface.exponents.size
        number, leaf_records = {box: i for i, box in enumerate(boxes)}, iter(records[len(self.patches) :])
        layout: list[Any] = [header, domain.free, domain.log[domain.free]]
        for box in boxes:
            links = [number[child] for child in box.children] or [next(leaf_records), 0]
            layout.append([box.axis if box.children else -1, *links, surface_places[box.surface]])
        patch_records = [[-1, record, 0, 0] for record in records[: len(self.patches)]]
        layout += patch_records
        slack = domain.slack()
        values: list[Any] = [domain.low - slack[0], domain.high + slack[1], *domain.frame()]
        values += [[box.position, box.blend_width(self.blend)] for box in boxes]
        for patch in self.patches:
            values += [patch.region.centre, patch.region.whitener.ravel(), patch.frame.ravel()]
        values_at = sum(len(part) for part in values)
        for element, factor_at in zip(self._laid_out, self._factor_starts, strict=False):
            sizes = [
                len(element.centre),
                len(element.offset),
                len(element.points),
                len(element.exponents),
                len(element.weights),
                element.exponents.max(),
            ]
            own, table = _element_values(element), tabulate(self.kernel, element)
            layout.append([*sizes, values_at, terms_at, factor_at, values_at + len(own) if len(table) else 0])
            values += [own, table]
            values_at += len(own) + len(table)
            terms_at += element.exponents.size
        layout += [element.exponents.ravel() for element in self._laid_out]
        for surface in self.surfaces:
            layout += [[len(surface.exponents), values_at], surface.exponents.ravel()]
            variance = surface.variance if len(surface.variance) else np.zeros(self.outputs)
            parts = surface.origin, surface.frame, surface.coefficients, surface.width, variance
            values.append(np.concatenate(list(map(np.ravel, parts))))
            values_at += len(values[-1])
        group_records = iter(records[len(self.patches) + len(self.elements) :])
        for patch, own_record in zip(self.patches, patch_records, strict=True):
            sides = [number for surface, upper in patch.sides for number in (surface_places[surface], upper)]
            groups = []
            for group in patch.groups:
                groups += [next(group_records), values_at, *group.outputs]
                values.append(np.append(group.knees, group.frame))
                values_at += len(values[-1])
            own_record[evaluation.UPPER] = place
            place += evaluation.PATCH_RECORD + len(sides) + len(groups)
            layout.append(
                [0 if patch.trend is None else place, len(patch.sides), len(patch.groups), *sides, *groups]
            )
            if patch.trend is not None:
                terms, numbers = _trend_parts(patch.trend)
                layout.append([len(patch.trend.exponents), values_at, *terms])
                values.append(numbers)
                place, values_at = place + len(layout[-1]), values_at + len(numbers)
        return np.concatenate(layout).astype(np.int64), np.concatenate(values, dtype=float)


def element_alone(kernel: int, element: Element) -> Callable[[Array], Array]:
    """A function that gives one element's (n, m) outputs at (n, d) points of the unit cube."""
    dimension = len(element.centre)
    packed = Packed(Domain.from_bounds([(0, 1)] * dimension), Box.cube(dimension), [element], kernel, 0.0)
    return lambda unit: packed.evaluate(np.ascontiguousarray(unit))[0][:, 0, 0]


def _norms(element: Element) -> Array:
    """What turns each product of Legendre polynomials into an orthonormal one."""
    return np.sqrt(np.prod(2.0 * element.exponents + 1, axis=1))


def _element_values(element: Element) -> Array:
    weights = element.weights * np.concatenate([np.ones(len(element.points)), _norms(element)])
    frame = [element.centre, 1 / element.half_width, 1 / element.length_scales, element.noise]
    parts = [(element.points / element.length_scales).T, weights, element.loadings]
    return np.concatenate(
        [np.ravel(part) for part in (*frame, *parts, element.offset, element.variance, element.floor)]
    )


def _trend_parts(trend: Trend) -> tuple[list[int], Array]:
    """The records of its terms, and its values."""
    records, values = [], [trend.centre, 1 / trend.half_width]
    for powers, coefficients in zip(trend.exponents, trend.coefficients, strict=True):
        axes, outputs = np.flatnonzero(powers), np.flatnonzero(coefficients)
        first, end = (outputs[0], outputs[-1] + 1) if len(outputs) else (0, 0)
        records += [first, end, len(axes), *np.column_stack([axes, powers[axes]]).ravel()]
        values.append(coefficients[first:end])
    return records, np.concatenate(values)


def _depth(box: Box) -> int:
    return 1 + max((_depth(child) for child in box.children), default=0)
