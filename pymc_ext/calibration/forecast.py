"""Forecasts: outputs that no datum tests, at the posterior's draws.

The simulator is run under the forecast's conditions at some draws, and a surrogate of its own carries
those to all the draws. That surrogate is believed only once it has predicted a batch of runs that it had
not seen, both typical draws and the most extreme ones. If it never does, the runs speak for themselves.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.stats import kurtosis

from pcksurrogate._support import one_blas_thread
from pcksurrogate.element import Samples
from pcksurrogate.simulators import Request, Run, Runner, Unmatched
from pcksurrogate.space import Array, Ellipsoid, farthest_points
from pcksurrogate.surrogate import fit_patch, output_scale, patched_surrogate
from pymc_ext.calibration.verdict import FEWEST_DRAWS, spread_of

# Each batch has this many typical draws, and this many extreme ones.
TYPICAL, EXTREME = 24, 8
# The first fit uses earlier runs near the posterior: this many, and this many more for each input.
EARLIER = 10, 6
# The surrogate's error may be this share of the forecast's sd.
MOST_ERROR = 0.1
# The standard error of a forecast's mean, in sds, and that of its sd, as a share of it, may be this large.
MOST_STANDARD_ERROR = 0.07
# No more typical draws than this are run.
MOST_DRAWS = 480
# Outputs are fitted in the logarithm if they are positive, and span more than this factor.
WIDE = 4.0


@dataclass(frozen=True)
class Forecast:
    """A simulator's output that was not measured, without measurement noise.

    Attributes
    ----------
    x, mean, sd, q05, q95 : array
        The places, or else the rows' numbers, with the posterior's mean, sd and 5% and 95% quantiles at each.
    checked : bool
        Whether runs of the simulator vouch for those figures.
    reason : str
        How they were checked, or why they were not.
    """

    x: Array = field(repr=False)
    mean: Array
    sd: Array
    q05: Array = field(repr=False)
    q95: Array = field(repr=False)
    checked: bool
    reason: str


class Forecaster:
    """One forecast at (n, d) `draws`, each in one of the `modes`. They are worth `effective` independent ones."""

    def __init__(
        self, runner: Runner, request: Request, draws: Array, modes: Array, effective: float
    ) -> None:
        self._runner, self._request, self._domain = runner, request, runner.domain
        self._draws, self._effective = np.clip(draws, runner.domain.low, runner.domain.high), effective
        self._unit = self._domain.to_unit(self._draws)
        self._regions = [_region(self._unit[modes == mode]) for mode in range(modes.max() + 1)]
        self._calls: dict[bytes, tuple[Array, Run]] = {}

    def make(self, trusted: bool, rng: np.random.Generator) -> Forecast:
        """Runs at points that have been run already cost no budget, so those draws come first."""
        known = {run.key for run in self._runner.runs if not run.failed}
        order = rng.permutation(len(self._draws))
        order = order[np.argsort([self._draws[row].tobytes() not in known for row in order], kind="stable")]
        typical = self._run(self._draws[order[:TYPICAL]])
        self._request = self._with_common_rows(typical)
        if not trusted:
            return self._from_runs(typical, "the posterior itself is not trusted")
        if doubt := self._failures(typical):
            return self._from_runs(typical, doubt)
        seen, fresh = self._run(self._earlier_runs()), typical
        for start in range(TYPICAL, min(MOST_DRAWS, len(order)), TYPICAL):
            if (forecast := self._by_surrogate(seen, fresh)) is not None:
                return forecast
            if len(typical) > MOST_STANDARD_ERROR**-2 and not _sampling_doubt(
                self._values(typical), len(typical)
            ):
                break
            seen = list(self._calls)
            if not (fresh := self._run(self._draws[order[start : start + TYPICAL]])):
                break
            typical = typical + fresh
            if doubt := self._failures(typical):
                return self._from_runs(typical, doubt)
        if doubt := _sampling_doubt(self._values(typical), min(len(typical), self._effective)):
            cure = "Raise runs" if self._runner.left < TYPICAL else "Quote its quantiles, as rough ones"
            doubt = (
                f"no surrogate predicted it well enough, and with {len(typical)} runs alone {doubt}. {cure}"
            )
        return self._from_runs(typical, doubt)

    def _by_surrogate(self, seen: list[bytes], fresh: list[bytes]) -> Forecast | None:
        """Fit to the runs at `seen`, and test on those at `fresh` and on new extreme ones; None if that fails."""
        seen = [key for key in seen if key not in set(fresh) and self._outcome(key)[0] is not None]
        if len(fresh) < FEWEST_DRAWS or len(seen) < self._domain.dimension + 3:
            return None
        rough = self._predict(seen, self._draws)
        spread = spread_of(np.vstack([rough, self._values(fresh)]))
        errors = (self._predict(seen, self._points(fresh)) - self._values(fresh)) / spread
        if not (error := float(np.sqrt(np.mean(errors**2, axis=0)).max())) <= MOST_ERROR:
            return None
        # A tail that typical draws miss may hold most of the variance.
        extreme = self._run(self._extremes(np.abs(rough - rough.mean(axis=0)) / spread))
        if doubt := self._failures(extreme):
            return self._summary(rough, doubt)
        if extreme:
            exact, tested = self._values(extreme), [*seen, *fresh]
            misses = np.abs(self._predict(tested, self._points(extreme)) - exact)
            if not np.all(misses <= MOST_ERROR * (3 * spread + np.abs(exact - rough.mean(axis=0)))):
                return None
        values = self._predict([*seen, *fresh, *extreme], self._draws)
        if not extreme and _tail_weight(values) > 3:
            return self._summary(values, "it has a long tail, and no run was left to test that. Raise runs")
        if doubt := _sampling_doubt(values, self._effective):
            return self._summary(
                values, f"it has so long a tail that {doubt}. Quote its quantiles, or raise draws"
            )
        return self._summary(
            values,
            "",
            f"It comes from a surrogate that matched the simulator on {len(fresh) + len(extreme)} fresh posterior "
            f"draws, with an error of {error:.2g} of the forecast's sd (limit {MOST_ERROR}).",
        )

    def _run(self, x: Array) -> list[bytes]:
        """Make the forecast's calls at these points, as far as the budget goes, and return their keys."""
        x = np.reshape([run.x for run in self._runner.run(x)], (-1, x.shape[1]))
        calls = self._runner.calls(self._request, x)
        self._calls |= {point.tobytes(): (point, call) for point, call in zip(x, calls, strict=True)}
        return [point.tobytes() for point in x]

    def _outcome(self, key: bytes) -> tuple[Array | None, str]:
        """A call's values, or None and what went wrong."""
        call = self._calls[key][1]
        try:
            if call.output is None:
                return None, call.message
            values = self._request.values(call.columns())
        except Unmatched as error:
            return None, f"it {error}"
        return (values, "") if np.all(np.abs(values) < 1e150) else (None, "it returned NaN or infinity")

    def _values(self, keys: list[bytes]) -> Array:
        return np.array([values for values, _ in map(self._outcome, keys) if values is not None])

    def _points(self, keys: list[bytes]) -> Array:
        return np.array([self._calls[key][0] for key in keys])

    def _failures(self, keys: list[bytes]) -> str:
        if not (messages := [message for _, message in map(self._outcome, keys) if message]):
            return ""
        return f"the simulator failed at {len(messages)} of {len(keys)} posterior draws: {messages[0].rstrip('.')}"

    def _with_common_rows(self, keys: list[bytes]) -> Request:
        """Without places of its own, it takes the rows of the first run that all these runs reach."""
        request, grids = self._request, []
        for columns in (self._calls[key][1].columns() for key in keys if self._outcome(key)[0] is not None):
            grids.append((request.positions(columns), len(request.values(columns))))
        if request.x is not None or not grids:
            return request
        x, size = grids[0]
        if x is None or all(np.array_equal(x, other) for other, _ in grids):  # type: ignore[arg-type]
            return replace(request, x=x, size=size)
        low, high = max(np.nanmin(other) for other, _ in grids), min(np.nanmax(other) for other, _ in grids)  # type: ignore[arg-type]
        return replace(request, x=x[common] if (common := (x >= low) & (x <= high)).any() else x)

    def _earlier_runs(self) -> Array:
        """A spread of the runs that lie about each mode, and are no draws."""
        x, _, failed = self._runner.table()
        drawn = {row.tobytes() for row in self._draws}
        x = x[~failed & np.array([row.tobytes() not in drawn for row in x])]
        unit, chosen = self._domain.to_unit(x), [x[:0]]
        for region in self._regions:
            near = np.flatnonzero(region.radius(unit) < 1)
            white = unit[near] @ region.whitener
            if len(near):
                chosen.append(
                    x[near[farthest_points(white, white[:0], EARLIER[0] + EARLIER[1] * unit.shape[1])]]
                )
        return np.vstack(chosen)

    def _extremes(self, scores: Array) -> Array:
        """Draws that have not been run: those whose forecasts stand out most, and those remotest from all runs."""
        rows = np.flatnonzero([row.tobytes() not in self._calls for row in self._draws])
        if not len(rows):
            return self._draws[:0]
        chosen = rows[np.argsort(-scores[rows].max(axis=1), kind="stable")[: EXTREME // 2]]
        whitener = self._regions[0].whitener
        run = np.vstack([self._domain.to_unit(self._points(list(self._calls))), self._unit[chosen]])
        remote = rows[farthest_points(self._unit[rows] @ whitener, run @ whitener, EXTREME // 2)]
        return np.unique(self._draws[np.append(chosen, remote)], axis=0)

    def _predict(self, keys: list[bytes], at: Array) -> Array:
        keys = list(dict.fromkeys(keys))
        x, values = self._points(keys), self._values(keys)
        wide = (values.min(axis=0) > 0) & (values.max(axis=0) > WIDE * values.min(axis=0))
        values[:, wide] = np.log(values[:, wide])
        with one_blas_thread():
            samples = Samples(self._domain.to_unit(x), values, output_scale(values))
            fits = [fit_patch(samples, region) for region in self._regions]
            predicted = patched_surrogate(self._domain, x, values, fits, 0.0).predict(at).reshape(len(at), -1)
        predicted[:, wide] = np.exp(np.minimum(predicted[:, wide], 300))
        # A fit gives a constant only to rounding, which would pass for a spread.
        return np.where(np.ptp(values, axis=0) > 0, predicted, values[0])

    def _from_runs(self, keys: list[bytes], doubt: str) -> Forecast:
        return self._summary(
            self._values(keys),
            doubt,
            f"It comes from the simulator's own runs at {len(keys)} posterior draws.",
        )

    def _summary(self, values: Array, doubt: str, source: str = "") -> Forecast:
        x = self._request.x
        if len(values) < 2:
            values = np.full((2, 0 if x is None else len(x)), np.nan)
        low, high = np.quantile(values, [0.05, 0.95], axis=0) if values.size else values
        x = np.arange(1.0, values.shape[1] + 1) if x is None else x
        reason = f"It is not checked: {doubt}." if doubt else source
        return Forecast(x, values.mean(axis=0), values.std(axis=0, ddof=1), low, high, not doubt, reason)


def _region(unit: Array) -> Ellipsoid:
    """An ellipsoid that holds all these points with room to spare."""
    covariance = np.atleast_2d(np.cov(unit.T)) + 1e-24 * np.eye(unit.shape[1])
    reach = Ellipsoid.around(unit.mean(axis=0), covariance, 1).radius(unit).max()
    return Ellipsoid.around(unit.mean(axis=0), covariance, 1.3 * max(reach, 1))


def _tail_weight(values: Array) -> float:
    """The largest excess kurtosis among the outputs that vary."""
    counted = values.std(axis=0) > 1e-7 * np.abs(values).max(axis=0)
    return float(np.max(kurtosis(values[:, counted]), initial=0)) if counted.any() else 0.0


def _sampling_doubt(values: Array, size: float) -> str:
    """What is too uncertain, if these values are worth `size` independent draws."""
    if len(values) < 2 or size**-0.5 > MOST_STANDARD_ERROR:
        return f"its mean is known only to {max(size, 1) ** -0.5:.2f} sd"
    error = np.sqrt((_tail_weight(values) + 2) / (4 * size))
    return f"its sd is known only to {error:.0%}" if error > MOST_STANDARD_ERROR else ""
