"""Find mirror images by symmetry: exchange like inputs, or reverse one, and see whether the outputs stay the same."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import linear_sum_assignment

from pcksurrogate.space import Array, Domain, Symmetry, generated
from pymc_ext.calibration.options import log_decision
from pymc_ext.calibration.posterior import Point
from pymc_ext.calibration.search.optima import Optima
from pymc_ext.calibration.search.steps import batch_at
from pymc_ext.calibration.tasks import Batch, Step, Task, Wait


@dataclass(eq=False)
class TestSymmetries(Task):
    """Each of the `guesses` gets one run at the image of the best optimum, and if it passes one at each of `points`."""

    optima: Optima
    guesses: list[Symmetry]
    points: list[Point] = field(default_factory=list)

    @classmethod
    def due(cls, optima: Optima, elsewhere: list[Point]) -> TestSymmetries | None:
        """For those that have not been tried, and that move an input which has an effect."""
        top, landscape, guesses = optima.best.top, optima.landscape, list[Symmetry]()
        domain, options = landscape.target.domain, landscape.options
        others = [entry.point.unit for optimum in optima.modes() for entry in (optimum.top, *optimum.ends())]
        for guess in (*_between(domain, top.point.unit, others, options.symmetry_slack), *_usual(domain)):
            way = guess(top.point.unit) - top.point.unit
            is_new = not guess.is_among([*optima.symmetries, *optima.guessed, *guesses])
            if is_new and np.max(way**2 * np.diag(top.model.from_data)) > 2 * options.shallow:
                guesses.append(guess)
        if not (guesses := guesses[: max(options.most_guesses - len(optima.guessed), 0)]):
            return None
        optima.guessed += guesses
        return cls(optima, guesses, [top.point, *sorted(elsewhere, key=lambda point: -point.value)[:1]])

    def start(self) -> Step:
        if self.guesses and self.points:
            unit = np.array([guess(self.points[0].unit) for guess in self.guesses])
            return Wait(batch_at(self.optima.landscape, unit), self._evaluated)
        optima, options = self.optima, self.optima.landscape.options
        for guess in self.guesses:
            log_decision(
                "Exchanging the inputs as %s changes nothing.", guess.order * guess.signs, rule="symmetries"
            )
            group = generated([*optima.symmetries, guess], len(guess.order), options.most_symmetries)
            optima.symmetries = group or optima.symmetries
        optima.add_images()
        return None

    def _evaluated(self, batch: Batch) -> Step:
        landscape, point = self.optima.landscape, self.points.pop(0)
        misses = np.linalg.norm((batch.outputs - point.outputs) / landscape.scale, axis=1)
        # Far from the data, a solver's own error may be large beside the noise.
        distance = np.linalg.norm((point.outputs - self.optima.best.top.point.outputs) / landscape.scale)
        same = misses < landscape.options.same_outputs * (1 + distance / 100)
        self.guesses = list(itertools.compress(self.guesses, same))
        return self.start()


def _kinds(domain: Domain) -> tuple[Array, Array]:
    """Which pairs of inputs have the same bounds, and which inputs have opposite ones."""
    bounds = np.column_stack([domain.low, domain.high, domain.log])[domain.free]
    return np.all(bounds[:, None] == bounds, axis=2), bounds[:, 0] == -bounds[:, 1]


def _usual(domain: Domain) -> Iterator[Symmetry]:
    """Exchanges of neighbours among like inputs: in all kinds that are equally many, and in one. Then reversals."""
    alike, opposite = _kinds(domain)
    kinds = [kind for kind in dict.fromkeys(tuple(np.flatnonzero(row)) for row in alike) if len(kind) > 1]
    together = [[kind for kind in kinds if len(kind) == size] for size in sorted(set(map(len, kinds)))]
    for family in (*together, *([kind] for kind in kinds)):
        for i in range(len(family[0]) - 1):
            order = np.arange(len(alike))
            for kind in family:
                order[[kind[i], kind[i + 1]]] = kind[i + 1], kind[i]
            yield Symmetry(order, np.ones(len(order), int))
    for axis in np.flatnonzero(opposite):
        yield Symmetry(np.arange(len(alike)), np.where(np.arange(len(alike)) == axis, -1, 1))


def _between(domain: Domain, unit: Array, others: list[Array], slack: float) -> Iterator[Symmetry]:
    """Those that take this point to within `slack` of one of the others."""
    alike, opposite = _kinds(domain)
    for other in others:
        plain, reversed_ = np.abs(other[:, None] - unit), np.abs(other[:, None] - (1 - unit)) + 2 * ~opposite
        gaps = np.minimum(plain, reversed_) + 2 * ~alike
        rows, order = linear_sum_assignment(gaps**2)
        if gaps[rows, order].max() < slack:
            yield Symmetry(order, np.where(plain[rows, order] < slack, 1, -1))
