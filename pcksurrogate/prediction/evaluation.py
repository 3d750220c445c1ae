"""The compiled evaluation of a whole surrogate, shared by `predict`, the Op and the samplers.

A surrogate is three flat arrays, laid out by `packed.py`:

``layout`` (integers)
    A header; the index and log flag of each free input; a record for each box of the tree, and for
    each patch; a record for each element, the patches' first and their groups' last; the elements' trend terms; the
    surfaces; and for each patch its sides, its groups and its own trend.
``values`` (floats)
    The bounds and the frame of the inputs; each box's cut and blend width; each patch's
    centre, whitener and frame; the elements, each with its table if it has one; the surfaces; and the patches' groups
    and trends.
``factors`` (floats)
    Each element's triangular variance factor. Empty when no variance is wanted.

Fitted numbers are arguments, never globals, so one compiled function serves every surrogate.
"""

from functools import cache
from typing import Any

import llvmlite.binding
import numpy as np
from numba import carray, cfunc, types

from pcksurrogate._support import cached_kernel, compiled
from pcksurrogate.element import GAUSSIAN, correlate
from pcksurrogate.partition import SLANTED
from pcksurrogate.prediction.patch import FARTHEST_WARP
from pcksurrogate.prediction.tabulation import ORDER, find_cell, sum_series
from pcksurrogate.space import Array

# The header of `layout`.
INPUTS, FREE, OUTPUTS, KERNEL, DEPTH, MOST_FEATURES, DEGREE, PATCHES, BOXES, HEADER = range(10)
# A box's record. A leaf has axis -1, and the place of its element's record in LOWER. SURFACE is the place of a
# surface's record, or 0. A patch has a box's record too, in which UPPER is the place of its further record.
AXIS, LOWER, UPPER, SURFACE, BOX_RECORD = range(5)
# That has the place of its trend's record, or 0; the numbers of its sides and its groups; for each side a surface's
# place, and 1 if it is the upper one; and then the groups' records.
TREND, SIDES, GROUPS, PATCH_RECORD = range(4)
# A group's record: the place of its element's, where its knees and its frame start in `values`, and then its outputs.
GROUP_ELEMENT, GROUP_AT, GROUP_RECORD = range(3)
# A trend's record: its terms, where it starts in `values`, and then a record for each term. That has the range of the
# outputs in which the term occurs, the number of its inputs, and each of those with its power.
TREND_TERMS, TREND_AT, TREND_RECORD = range(3)
FIRST_OUTPUT, END_OUTPUT, FACTORS, TERM_RECORD = range(4)
# A surface's record: its terms, where it starts in `values`, and then its exponents.
SURFACE_TERMS, SURFACE_AT, SURFACE_RECORD = range(3)
# An element's record: six sizes, then where its parts start in `values`, `layout` and `factors`.
# TABLE_AT is where its table starts in `values`, or 0.
OWN_INPUTS, OWN_OUTPUTS, POINTS, TERMS, COMPONENTS, OWN_DEGREE = range(6)
VALUES_AT, TERMS_AT, FACTOR_AT, TABLE_AT, ELEMENT_RECORD = range(6, 11)

# Beyond this share of the box's width outside it, predictions stay constant and so stay finite.
EXTRAPOLATION = 0.5
# A patch has the weight (1 - r² / FADED²)⁴ at r times its region's radius. The boxes have none where
# the patches' weights add up to more than one has on its region's surface.
FADED = 1.3
SURFACE_WEIGHT = (1 - FADED**-2) ** 4
# The kernels read lengths from `layout`, never from the three flat arrays themselves.
UNBOUNDED = 1 << 40
_C_SIGNATURE = types.void(
    types.CPointer(types.int64), *[types.CPointer(types.float64)] * 4, *[types.int64] * 3
)


@compiled(reorders=True)
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(b)):
        total += a[i] * b[i]
    return total


@compiled(reorders=True)
def _add_scaled(target: Array, scale: float, source: Array) -> None:
    for i in range(len(target)):
        target[i] += scale * source[i]


@compiled()
def _legendre(x: float, values: Array, slopes: Array) -> None:
    """Legendre polynomials at x, and their derivatives. `packed.py` folds their norms into the weights."""
    values[0], slopes[0], before = 1.0, 0.0, 0.0
    for k in range(1, len(values)):
        values[k] = ((2 * k - 1) * x * values[k - 1] - (k - 1) * before) * (1.0 / k)
        slopes[k] = k * values[k - 1] + x * slopes[k - 1]
        before = values[k - 1]


@compiled(reorders=True)
def _kriging_variance(factor: Array, points: int, features: Array, solved: Array, gradient: bool) -> float:
    """Solve with the packed triangular `factor`; leave d(variance)/d(features) in `solved` if asked."""
    size, at = len(features), 0
    for i in range(size):
        row = factor[at : at + i + 1]
        total = 0.0
        for j in range(i):
            total += row[j] * solved[j]
        solved[i] = (features[i] - total) / row[i]
        at += i + 1
    variance = 1.0 - _dot(solved, solved[:points]) + _dot(solved[points:], solved[points:size])
    if gradient:
        for i in range(size):
            solved[i] *= -2.0 if i < points else 2.0
        for i in range(size - 1, -1, -1):
            at -= i + 1
            row = factor[at : at + i + 1]
            solved[i] /= row[i]
            pivot = solved[i]
            for j in range(i):
                solved[j] -= pivot * row[j]
    return variance


@compiled()
def _element(
    layout: Array, values: Array, factors: Array, record: int, unit: Array, work: Array, result: Array
) -> None:
    """Fill `result`, shaped (mean and variance, value and derivatives, outputs), for one element."""
    free, outputs, degrees = layout[record + OWN_INPUTS], layout[record + OWN_OUTPUTS], layout[DEGREE] + 1
    points, terms, components = layout[record + POINTS], layout[record + TERMS], layout[record + COMPONENTS]
    size, at, own_degrees = points + terms, layout[record + VALUES_AT], layout[record + OWN_DEGREE] + 1
    with_variance, with_gradient = result.shape[0] > 1, result.shape[1] > 1
    frame, at = values[at : at + 3 * free + 1], at + 3 * free + 1
    scaled_points, at = values[at : at + free * points], at + free * points
    weights, at = values[at : at + components * size], at + components * size
    loadings, at = values[at : at + components * outputs], at + components * outputs
    offset, variance, floor = values[at:], values[at + outputs :], values[at + 2 * outputs :]
    powers = layout[layout[record + TERMS_AT] :]
    features, change, solved, slopes = work[:size], work[size : 2 * size], work[2 * size :], work[3 * size :]
    scaled, table = work[4 * size : 4 * size + free], work[4 * size + free :]
    table_slopes = table[free * degrees :]

    for axis in range(free):
        local = (unit[axis] - frame[axis]) * frame[free + axis]
        scaled[axis] = local * frame[2 * free + axis]
        _legendre(local, table[axis * degrees :][:own_degrees], table_slopes[axis * degrees :])
    grid, polynomials = values[layout[record + TABLE_AT] :], table_slopes[free * degrees :]
    cell = find_cell(grid, scaled, polynomials) if layout[record + TABLE_AT] else -1
    if cell < 0 or with_variance or with_gradient:
        correlate(layout[KERNEL], scaled_points, points, scaled, features[:points], slopes)
    for term in range(terms):
        product = 1.0
        for axis in range(free):
            power = powers[term * free + axis]
            if power > 0:
                product *= table[axis * degrees + power]
        features[points + term] = product

    mean = result[0, 0][:outputs]
    for j in range(outputs):
        mean[j] = offset[j]
    for k in range(components):
        if cell < 0:
            score = _dot(weights[k * size :], features)
        else:
            rows = ORDER ** (free - 1)
            series = grid[2 * free + (cell * components + k) * rows * ORDER :]
            score = sum_series(series, polynomials, free, rows, change)
            score += _dot(weights[k * size + points :], features[points:])
        _add_scaled(mean, score, loadings[k * outputs :])
    spread = 0.0
    if with_variance:
        factor = factors[layout[record + FACTOR_AT] :]
        spread = _kriging_variance(factor, points, features, solved, with_gradient) + frame[3 * free]
        for j in range(outputs):
            result[1, 0, j] = max(spread, 0.0) * variance[j] + floor[j]
    if not with_gradient:
        return

    if layout[KERNEL] == GAUSSIAN:
        slopes = features
    for axis in range(free):
        row, stretch = scaled_points[axis * points :], frame[free + axis] * frame[2 * free + axis]
        for i in range(points):
            change[i] = slopes[i] * (row[i] - scaled[axis]) * stretch
        for term in range(terms):
            # With many inputs, nearly every term lacks this one.
            product = frame[free + axis] if powers[term * free + axis] > 0 else 0.0
            for other in range(free if product != 0 else 0):
                entry = other * degrees + powers[term * free + other]
                product *= table_slopes[entry] if other == axis else table[entry]
            change[points + term] = product
        result[:, 1 + axis] = 0.0
        for k in range(components):
            _add_scaled(
                result[0, 1 + axis][:outputs], _dot(weights[k * size :], change), loadings[k * outputs :]
            )
        if spread > 0.0:
            _add_scaled(result[1, 1 + axis][:outputs], _dot(solved, change), variance)


@compiled()
def _add_trend(
    layout: Array,
    values: Array,
    trend: int,
    unit: Array,
    work: Array,
    mean: Array,
    weight: float,
    chain: Array,
    slopes: Array,
) -> None:
    """Add a patch's trend to `mean`, and `weight` times its derivatives to the later rows of `slopes`."""
    free, degrees, at = len(unit), layout[DEGREE] + 1, layout[trend + TREND_AT]
    table, table_slopes = work[: free * degrees], work[free * degrees :]
    for axis in range(free):
        local = (unit[axis] - values[at + axis]) * values[at + free + axis]
        inside = min(max(local, -1.0), 1.0)
        _legendre(inside, table[axis * degrees :][:degrees], table_slopes[axis * degrees :])
        for entry in range(axis * degrees, (axis + 1) * degrees):
            table[entry] += (local - inside) * table_slopes[entry]
            table_slopes[entry] *= values[at + free + axis]
    record, at = trend + TREND_RECORD, at + 2 * free
    for _ in range(layout[trend + TREND_TERMS]):
        first, end, count = (
            layout[record + FIRST_OUTPUT],
            layout[record + END_OUTPUT],
            layout[record + FACTORS],
        )
        factors = layout[record + TERM_RECORD :]
        for by in range(-1, count if len(slopes) > 1 else 0):
            product = 1.0
            for i in range(count):
                entry = factors[2 * i] * degrees + factors[2 * i + 1]
                product *= table_slopes[entry] if i == by else table[entry]
            if by < 0:
                _add_scaled(mean[first:end], product, values[at:])
            else:
                axis = factors[2 * by]
                _add_scaled(
                    slopes[1 + layout[HEADER + axis]][first:end], weight * chain[axis] * product, values[at:]
                )
        record, at = record + TERM_RECORD + 2 * count, at + end - first


@compiled()
def _add_element(
    layout: Array, result: Array, frame: Array, is_turned: bool, entry: Array, chain: Array, target: Array
) -> None:
    """Add an element's `result` with the weight in the stack's `entry`. A patch's `is_turned` into its `frame`."""
    free, weight, (moments, orders) = layout[FREE], entry[1], result.shape[:2]
    for moment in range(moments):
        _add_scaled(target[moment, 0], weight, result[moment, 0])
        for axis in range(orders - 1):
            slope, scale = target[moment, 1 + layout[HEADER + axis]], weight * chain[axis]
            if not is_turned:
                _add_scaled(slope, scale, result[moment, 1 + axis])
            for other in range(free if is_turned else 0):
                _add_scaled(slope, scale * frame[axis * free + other], result[moment, 1 + other])
            _add_scaled(slope, scale * entry[2 + axis], result[moment, 0])


@compiled()
def _add_group(
    layout: Array, values: Array, group: int, result: Array, entry: Array, chain: Array, target: Array
) -> None:
    """Unwarp the `result` of a group's element, and add it to its outputs. `entry` is the stack's, with the weight.

    The variance is unwarped by the slope at the mean.
    """
    element, knees, weight = layout[group + GROUP_ELEMENT], values[layout[group + GROUP_AT] :], entry[1]
    inputs, outputs = layout[element + OWN_INPUTS], layout[element + OWN_OUTPUTS]
    frame, (moments, orders) = knees[outputs:], result.shape[:2]
    for j in range(outputs):
        output, mean, slope, bend, moves = layout[group + GROUP_RECORD + j], result[0, 0, j], 1.0, 0.0, True
        if knees[j] > 0:
            moves = abs(mean) < FARTHEST_WARP * knees[j]
            sinh = np.sinh(mean / knees[j] if moves else np.copysign(FARTHEST_WARP, mean))
            mean, slope, bend = knees[j] * sinh, np.sqrt(1 + sinh * sinh), sinh / knees[j]
        target[0, 0, output] += weight * mean
        variance = result[moments - 1, 0, j]
        if moments > 1:
            target[1, 0, output] += weight * slope * slope * variance
        for axis in range(orders - 1):
            by_mean, by_variance, row, scale = 0.0, 0.0, 1 + layout[HEADER + axis], weight * chain[axis]
            for other in range(inputs):
                by_mean += frame[axis * inputs + other] * result[0, 1 + other, j] * moves
                by_variance += frame[axis * inputs + other] * result[moments - 1, 1 + other, j]
            target[0, row, output] += scale * (slope * by_mean + entry[2 + axis] * mean)
            if moments > 1:
                change = slope * (by_variance + entry[2 + axis] * variance) + 2 * bend * by_mean * variance
                target[1, row, output] += scale * slope * change


@compiled(reorders=True)
def _into_frame(unit: Array, centre: Array, matrix: Array, out: Array) -> None:
    """``(unit - centre) @ matrix``, for a flat matrix."""
    out[:] = 0.0
    for axis in range(len(unit)):
        _add_scaled(out, unit[axis] - centre[axis], matrix[axis * len(out) :])


@compiled()
def _height(layout: Array, values: Array, surface: int, local: Array, by: int) -> float:
    """A surface's polynomial at a point of its own frame; or, unless `by` is -1, its slope along that axis."""
    free, total = len(local), 0.0
    coefficients, powers = (
        values[layout[surface + SURFACE_AT] + free * (1 + free) :],
        layout[surface + SURFACE_RECORD :],
    )
    for term in range(layout[surface + SURFACE_TERMS]):
        product = coefficients[term] * (powers[term * free + by] if by >= 0 else 1)
        for axis in range(free):
            for _ in range(powers[term * free + axis] - (axis == by)):
                product *= local[axis]
        total += product
    return total


@compiled()
def _locate(layout: Array, values: Array, surface: int, unit: Array, local: Array) -> float:
    """A surface's polynomial at `unit`, which is left in `local` in the surface's frame."""
    shape = values[layout[surface + SURFACE_AT] :]
    _into_frame(unit, shape, shape[len(unit) :], local)
    return _height(layout, values, surface, local, -1)


@compiled()
def _add_doubt(
    layout: Array,
    values: Array,
    surface: int,
    unit: Array,
    chain: Array,
    local: Array,
    entry: Array,
    variances: Array,
) -> None:
    """Near a surface, add the chance of being on its wrong side, times the square of what that would cost.

    That chance is (1 - t²)² / 2 at t times the surface's width. `entry` is the stack's, with the weight.
    """
    free, at = len(unit), layout[surface + SURFACE_AT]
    doubt = values[at + free * (1 + free) + layout[surface + SURFACE_TERMS] :]
    t = _locate(layout, values, surface, unit, local) / doubt[0]
    if not abs(t) < 1:
        return
    chance = entry[1] * 0.5 * (1 - t * t) ** 2
    _add_scaled(variances[0], chance, doubt[1:])
    for axis in range(free if len(variances) > 1 else 0):
        slope = 0.0
        for other in range(free):
            slope += values[at + free * (1 + axis) + other] * _height(layout, values, surface, local, other)
        change = chance * (entry[2 + axis] - 4 * t / (1 - t * t) * slope / doubt[0])
        _add_scaled(variances[1 + layout[HEADER + axis]], change * chain[axis], doubt[1:])


@compiled()
def _is_on_its_sides(layout: Array, values: Array, further: int, unit: Array, work: Array) -> bool:
    for side in range(further + PATCH_RECORD, further + PATCH_RECORD + 2 * layout[further + SIDES], 2):
        if (_locate(layout, values, layout[side], unit, work) >= 0) != layout[side + 1]:
            return False
    return True


@compiled()
def _stack_patches(
    layout: Array, values: Array, shapes: Array, unit: Array, white: Array, stack: Array
) -> int:
    """Share the weight between the root box and the patches, stack those that get any, and return the top."""
    free, top, total = len(unit), 0, 0.0
    entry, root = 2 + free, stack[2 : 2 + free]
    for patch in range(layout[PATCHES]):
        shape = shapes[patch * free * (1 + 2 * free) :]
        _into_frame(unit, shape, shape[free:], white)
        depth = 1 - _dot(white, white) / FADED**2
        further = layout[HEADER + 2 * free + BOX_RECORD * (layout[BOXES] + patch) + UPPER]
        if depth > 1e-8 and _is_on_its_sides(layout, values, further, unit, white):
            _into_frame(unit, shape, shape[free:], white)
            top += 1
            here, weight = top * entry, (depth * depth) * (depth * depth)
            stack[here], stack[here + 1] = -1 - patch, weight
            for axis in range(free):
                stack[here + 2 + axis] = -8 / (FADED**2 * depth) * _dot(shape[free * (1 + axis) :], white)
            total += weight
            _add_scaled(root, weight, stack[here + 2 :])
    lack = max(1 - total / SURFACE_WEIGHT, 0.0)
    stack[1] = SURFACE_WEIGHT * lack * lack
    whole = total + stack[1]
    for axis in range(free):
        white[axis] = root[axis] * (1 - 2 * lack) / whole
        root[axis] *= -2 / (SURFACE_WEIGHT * lack) if lack else 0.0
    for here in range(0, (top + 1) * entry, entry):
        stack[here + 1] /= whole
        _add_scaled(stack[here + 2 : here + entry], -1.0, white)
    return top


@compiled()
def room_needed(layout: Array, moments: int, orders: int) -> tuple[int, int, int]:
    """Where the three parts of the working space end: an element's, the tree's, and an element's results."""
    free = layout[FREE]
    work = 4 * layout[MOST_FEATURES] + free * (2 * layout[DEGREE] + 3 + ORDER)
    state = work + 3 * free + (2 + free) * (1 + layout[DEPTH] + layout[PATCHES])
    return work, state, state + moments * orders * layout[OUTPUTS]


@compiled(allocates=True)
def evaluate(layout: Array, values: Array, factors: Array, X: Array, out: Array) -> int:
    """Evaluate (n, d) points into `out`, and count the entries of X that are NaN or out of bounds.

    `out` is (n, 1 or 2, 1 or 1 + d, m). Its shape asks for the mean or for the variance too, and
    for values or for their derivatives by each input too.
    """
    shape = out.shape[1], 1 + layout[FREE] if out.shape[2] > 1 else 1, layout[OUTPUTS]
    work, state, end = room_needed(layout, shape[0], shape[1])
    room = np.empty(end)
    result = room[state:].reshape(shape)
    return evaluate_rows(layout, values, factors, X, out, room[:work], room[work:state], result)


@compiled()
def evaluate_rows(
    layout: Array,
    values: Array,
    factors: Array,
    X: Array,
    out: Array,
    work: Array,
    state: Array,
    result: Array,
) -> int:
    """`evaluate`, in a working space that is given."""
    inputs, free = layout[INPUTS], layout[FREE]
    moments = len(result)
    tree, cuts = HEADER + 2 * free, 2 * inputs + 2 * free
    shapes = values[cuts + 2 * layout[BOXES] :]
    unit, chain, turned = state[:free], state[free : 2 * free], state[2 * free : 3 * free]
    # Still to visit: a box, or -1 - a patch; its weight; and the weight's logarithmic derivatives.
    stack = state[3 * free :]
    strays = 0

    for row in range(len(X)):
        target, undefined = out[row], False
        for i in range(inputs):
            strays += not values[i] <= X[row, i] <= values[inputs + i]
        for axis in range(free):
            x, span = X[row, layout[HEADER + axis]], values[2 * inputs + free + axis]
            chain[axis] = 1 / span
            undefined |= np.isnan(x)
            if layout[HEADER + free + axis]:
                chain[axis] /= max(x, 1e-300)
                x = np.log(max(x, 1e-300))
            unit[axis] = (x - values[2 * inputs + axis]) / span
            if abs(unit[axis] - 0.5) > 0.5 + EXTRAPOLATION:
                unit[axis], chain[axis] = min(max(unit[axis], -EXTRAPOLATION), 1 + EXTRAPOLATION), 0.0
        for moment in range(moments):
            for order in range(out.shape[2]):
                for j in range(out.shape[3]):
                    target[moment, order, j] = np.nan if undefined else 0.0
        top = -1 if undefined else 0
        stack[: 2 + free] = 0.0
        stack[1] = 1.0
        if layout[PATCHES] and not undefined:
            top = _stack_patches(layout, values, shapes, unit, turned, stack)
        while top >= 0 and stack[top * (2 + free) + 1] + top > 0:
            here = top * (2 + free)
            box = int(stack[here])
            record = tree + BOX_RECORD * (box if box >= 0 else layout[BOXES] - 1 - box)
            axis, surface = layout[record + AXIS], layout[record + SURFACE]
            if surface and moments > 1:
                _add_doubt(layout, values, surface, unit, chain, turned, stack[here:], target[1])
            if axis == SLANTED:
                upper = _locate(layout, values, surface, unit, turned) >= 0
                stack[here] = layout[record + (UPPER if upper else LOWER)]
                continue
            if axis >= 0:
                beyond, width = unit[axis] - values[cuts + 2 * box], values[cuts + 2 * box + 1]
                if abs(beyond) >= width:
                    stack[here] = layout[record + (UPPER if beyond >= 0 else LOWER)]
                    continue
                # Both sides count, with the smooth steps s²(3 - 2s) of s and of 1 - s as weights.
                top += 1
                there = here + 2 + free
                for i in range(2 + free):
                    stack[there + i] = stack[here + i]
                for side, child, sign in ((here, LOWER, -1.0), (there, UPPER, 1.0)):
                    s = max(0.5 + 0.5 * sign * beyond / width, 1e-100)
                    stack[side] = layout[record + child]
                    stack[side + 1] *= s * s * (3 - 2 * s)
                    stack[side + 2 + axis] += 3 * sign * (1 - s) / (s * (3 - 2 * s) * width)
                continue
            top -= 1
            weight = stack[here + 1]
            element, place, frame, shape = layout[record + LOWER], unit, shapes, shapes
            further = layout[record + UPPER]
            if box < 0:
                for side in range(layout[further + SIDES] if moments > 1 else 0):
                    surface = layout[further + PATCH_RECORD + 2 * side]
                    _add_doubt(layout, values, surface, unit, chain, turned, stack[here:], target[1])
                shape = shapes[(-1 - box) * free * (1 + 2 * free) :]
                place, frame = turned, shape[free * (1 + free) :]
                _into_frame(unit, shape, frame, turned)
            # One call serves a patch's own element and its groups', since each call is compiled anew.
            groups, group = 0, 0
            if box < 0:
                groups, group = layout[further + GROUPS], further + PATCH_RECORD + 2 * layout[further + SIDES]
            for number in range(1 + groups):
                if number:
                    element = layout[group + GROUP_ELEMENT]
                    place = turned[: layout[element + OWN_INPUTS]]
                    _into_frame(
                        unit, shape, values[layout[group + GROUP_AT] + layout[element + OWN_OUTPUTS] :], place
                    )
                _element(layout, values, factors, element, place, work, result)
                if number:
                    _add_group(layout, values, group, result, stack[here:], chain, target)
                    group += GROUP_RECORD + layout[element + OWN_OUTPUTS]
                    continue
                if box < 0 and layout[further + TREND]:
                    trend = layout[further + TREND]
                    _add_trend(layout, values, trend, unit, work, result[0, 0], weight, chain, target[0])
                _add_element(layout, result, frame, box < 0, stack[here:], chain, target)
    return strays


def by_symbol() -> Any:
    """`evaluate` for other compiled code: pointers to its arrays, then the first three sizes of `out`.

    Numba would otherwise copy the kernels into each caller, optimise them again there, and keep
    stale copies in that caller's disk cache.
    """
    llvmlite.binding.add_symbol("pcksurrogate_evaluate", _c_function().address)
    return types.ExternalFunction("pcksurrogate_evaluate", _C_SIGNATURE)


@cache
def _c_function() -> Any:
    return cached_kernel(cfunc, _C_SIGNATURE)(_from_pointers)


def _from_pointers(
    layout: Any, values: Any, factors: Any, X: Any, out: Any, rows: int, moments: int, orders: int
) -> None:
    flat = carray(layout, UNBOUNDED), carray(values, UNBOUNDED), carray(factors, UNBOUNDED)
    evaluate(*flat, carray(X, (rows, layout[INPUTS])), carray(out, (rows, moments, orders, layout[OUTPUTS])))
