"""The surrogate against the paper's tables, and against other libraries.

Run: python -m benchmarks.surrogate [PART...], where the parts are listed on the last line.
"""

import copy
import resource
import tracemalloc
import warnings
from functools import partial
from unittest.mock import patch

import numpy as np
from numba import njit
from scipy.stats import qmc

import pcksurrogate as pck
from benchmarks.common import RESULTS, in_turns, main, show, timed, trials
from benchmarks.embedding import Embedding
from benchmarks.functions import FUNCTIONS, SLANTED, g_function_indices, ishigami_indices
from benchmarks.peers import PEERS, mixture_of_experts
from benchmarks.problems import TDS_BOUNDS, two_traps
from pcksurrogate import metrics
from pcksurrogate.element.correlation import exp_negative
from pcksurrogate.models import tds
from pcksurrogate.models.analytic import dropwave
from pcksurrogate.surrogate import packed_form

SQUARE = np.array([(-10.0, 10.0)] * 2)
DESORPTION = np.array([(1.05, 6.0), *TDS_BOUNDS.values()])
SIZES = (360, 720, 1440, 2880)
HELD_OUT = np.random.default_rng(0).uniform(-10, 10, (20_000, 2))
# The paper's relative MSE and R² for each size, by the splits along an axis; 0 is its embedding.
PAPER = {
    1: [(1.589, 0.024), (0.8701, 0.134), (0.8627, 0.139), (2.651e-4, 0.999)],
    2: [(1.208, 0.043), (1.198, 0.823), (0.4974, 0.551), (2.559e-3, 0.997)],
    3: [(1.123, 0.079), (0.8622, 0.193), (0.3551, 0.645), (6.712e-3, 0.993)],
    0: [(2.684, 0.011), (2.733, 0.024), (1.535, 0.113), (1.041, 0.298)],
}


def coverage(surrogate, X, y):
    mean, std = surrogate.predict(X, return_std=True)
    return float(np.mean(np.abs(mean - y) < 1.96 * std))


def design_by_element(bounds, splits, points, **options):
    """As in the paper, each element gets a design of its own."""
    rng, cube = np.random.default_rng(0), [(0, 1)] * len(splits)
    cells = [
        cell + pck.mipt(cube, points // np.prod(splits), random_state=rng, **options)
        for cell in np.ndindex(*splits)
    ]
    return qmc.scale(np.vstack(cells) / splits, *bounds.T)


def drop_wave():
    true, rows = dropwave(HELD_OUT), []
    whole = pck.mipt(SQUARE, 2880, random_state=0)

    def add(name, X, fit, paper=("", "")):
        surrogate, seconds = timed(fit, X, dropwave(X))
        predicted = surrogate.predict(HELD_OUT)
        row = {
            "model": name,
            "points": len(X),
            "relative MSE": metrics.relative_mse(true, predicted),
            "paper's": paper[0],
        }
        row |= {"R²": metrics.squared_correlation(true, predicted), "paper's R²": paper[1]}
        row |= {
            "NAAE": metrics.normalized_mean_error(true, predicted),
            "max error / σ": metrics.normalized_max_error(true, predicted),
        }
        covered = "" if isinstance(surrogate, Embedding) else coverage(surrogate, HELD_OUT, true)
        rows.append(row | {"95% coverage": covered, "fit (s)": seconds})

    pck.MultiElementPCK().fit(whole[:50], true[:50]).predict(whole[:1])  # Loads the kernels.
    for splits in (1, 2, 3):
        for size, paper in zip(SIZES, PAPER[splits], strict=True):
            X = design_by_element(SQUARE, (splits, splits), size, projection=False)
            add(
                f"{splits}×{splits}, overlap 0",
                X,
                pck.MultiElementPCK(SQUARE, (splits, splits), overlap=0).fit,
                paper,
            )
    for splits in (1, 2, 3):
        add(
            f"{splits}×{splits}, overlap 0, one design",
            whole,
            pck.MultiElementPCK(SQUARE, (splits, splits), overlap=0).fit,
        )
    for seed in range(5):
        X = pck.mipt(SQUARE, 2880, random_state=seed)
        add(f"3×3, defaults, design {seed}", X, pck.MultiElementPCK(SQUARE, (3, 3)).fit)
    add("auto", whole, pck.MultiElementPCK(SQUARE).fit)
    for size, paper in zip(SIZES, PAPER[0], strict=True):
        X = qmc.scale(qmc.LatinHypercube(2, rng=0).random(size), *SQUARE.T)
        add("spectral embedding", X, lambda X, y: Embedding(SQUARE, X, y, max(len(X) // 120, 4)), paper)
    show("Drop-Wave", rows)


def split_and_not(name, seed):
    function, dimension = FUNCTIONS[name]
    bounds, at = [(0, 1)] * dimension, np.random.default_rng(seed).random((20_000, dimension))
    X = pck.mipt(bounds, 600, random_state=seed)
    single, automatic = (
        pck.MultiElementPCK(bounds, splits, n_jobs=1).fit(X, function(X)) for splits in (1, "auto")
    )
    trained = pck.train(lambda x: function(x[None])[0], bounds, 600, random_state=seed, n_jobs=1)
    fits = {"one element": single, "auto": automatic, "train": trained}
    row = {"function": name} | {
        key: metrics.relative_mse(function(at), fit.predict(at)) for key, fit in fits.items()
    }
    indices = automatic.sobol_indices()
    exact = {"Ishigami": ishigami_indices(), "g-function": g_function_indices()}.get(name, np.nan)
    row["Sobol error"] = float(np.abs(np.array([indices["first_order"], indices["total"]]) - exact).max())
    return row | {"elements": automatic.n_elements_, "95% coverage": coverage(automatic, at, function(at))}


def breaks():
    table = trials(split_and_not, [(name, seed) for name in FUNCTIONS for seed in range(3)])
    show(
        "Relative MSE with 600 runs; median of 3 seeds",
        table.groupby("function", sort=False).median().reset_index(),
    )


def slanted_trial(name, seed):
    function, dimension = SLANTED[name]
    bounds, at = [(0, 1)] * dimension, np.random.default_rng(seed).random((100_000, dimension))
    X, true = pck.mipt(bounds, 600, random_state=seed), function(at)
    fits = {
        "one element": pck.MultiElementPCK(bounds, 1).fit(X, function(X)),
        "auto": pck.MultiElementPCK(bounds, n_jobs=1).fit(X, function(X)),
        "train": pck.train(lambda x: function(x[None])[0], bounds, 600, random_state=seed, n_jobs=1),
    }
    row = {"function": name} | {key: metrics.relative_mse(true, fit.predict(at)) for key, fit in fits.items()}
    return row | {
        f"{key} covers": coverage(fits[key], at[:10_000], true[:10_000]) for key in ("auto", "train")
    }


def experts_trial(name, seed):
    function, dimension = SLANTED[name]
    X = pck.mipt([(0, 1)] * dimension, 600, random_state=seed)
    at = np.random.default_rng(seed).random((5000, dimension))
    predict, seconds = timed(mixture_of_experts, X, function(X))
    return {"function": name, "SMT": metrics.relative_mse(function(at), predict(at)), "seconds": seconds}


def on_slanted_breaks(trial):
    table = trials(trial, [(name, seed) for name in SLANTED for seed in range(5)])
    show(
        "Relative MSE with 600 runs; median of 5 seeds",
        table.groupby("function", sort=False).median().reset_index(),
    )


def slanted():
    on_slanted_breaks(slanted_trial)


def experts():
    on_slanted_breaks(experts_trial)


def one_point_each(X):
    return np.array([tds.flux(x[1:3], x[3:], x[0]) for x in X])


def desorption_row(name, runs, fit, at, true):
    surrogate, seconds = timed(fit)
    surrogate.save(RESULTS / "desorption.nc")
    predicted = surrogate.predict(at)
    row = {"model": name, "runs": runs, "elements": surrogate.n_elements_}
    row |= {
        "relative MSE": metrics.relative_mse(true, predicted),
        "R²": metrics.squared_correlation(true, predicted),
    }
    row |= {"seconds": seconds, "file (MB)": (RESULTS / "desorption.nc").stat().st_size / 1e6}
    return row | {"peak so far (GB)": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}


def desorption_scalar():
    stored, splits = RESULTS / "scalar_runs.npz", (3, 2, 2, 3, 3)
    if not stored.exists():
        X = design_by_element(DESORPTION, splits, 108_000)
        np.savez(stored, X=X, y=one_point_each(X))
    X, y = np.load(stored).values()
    at = np.random.default_rng(0).uniform(*DESORPTION.T, (36_000, 5))
    true, models = (
        one_point_each(at),
        {"PCK": pck.MultiElementPCK(DESORPTION, splits), "plain": pck.SparsePCE(DESORPTION)},
    )
    rows = [
        desorption_row(name, len(X), partial(model.fit, X, y), at, true) for name, model in models.items()
    ]
    show("Thermal desorption, one point of each curve", rows)


def desorption_curves():
    at = np.random.default_rng(0).uniform(*DESORPTION.T, (3000, 5))[:, 1:].copy()
    fit = partial(pck.train, two_traps, TDS_BOUNDS, 5000, random_state=0)
    show(
        "Thermal desorption, whole curves",
        [desorption_row("train", 5000, fit, at, np.array([two_traps(x) for x in at]))],
    )


def on_elements(fit, X, y, start):
    """Fit a peer in each of the 3×3 elements. Finding a single point's element is not charged to it."""

    def element_of(at):
        return np.minimum((at + 10) * 3 // 20, 2).astype(int) @ [3, 1]

    predictors = [fit(X[element_of(X) == i], y[element_of(X) == i], start) for i in range(9)]

    def predict(at):
        out, elements = np.empty(len(at)), element_of(at)
        for i, predictor in enumerate(predictors):
            if (own := elements == i).any():
                out[own] = np.ravel(predictor(at[own]))
        return out

    return predict, predictors[element_of(HELD_OUT[0])]


BATCH_SIZES = 10, 100, 1000


def against_peers(single):
    X = pck.mipt(SQUARE, 2880, random_state=0)
    y, true, point = dropwave(X), dropwave(HELD_OUT), HELD_OUT[:1].copy()
    start = 0.5  # Near the optimum, which the peers are thereby told.

    def ours(**options):
        return [pck.MultiElementPCK(SQUARE, (3, 3), **options).fit(X, y).predict] * 2

    fits = {
        ("pcksurrogate", "3×3, overlap 0"): partial(ours, overlap=0),
        ("pcksurrogate", "3×3, defaults"): ours,
    }
    for library, fit in PEERS.items():
        if single:
            fits[library, "one model"] = lambda fit=fit: [fit(X, y, start)] * 2
        else:
            fits[library, "3×3, overlap 0"] = partial(on_elements, fit, X, y, start)
    ours()  # Loads the kernels, and starts the workers.
    fitted = in_turns(fits, 1 if single else 3)
    wholes = {key: partial(predict, HELD_OUT) for key, ((predict, _), _) in fitted.items()}
    singles = {
        key: lambda predict=predict: [predict(point) for _ in range(200)]
        for key, ((_, predict), _) in fitted.items()
    }
    rounds, repeats = (1, 3) if single else (8, 15)
    batches, points = in_turns(wholes, rounds, repeats), in_turns(singles, rounds, repeats)
    rows = [
        {
            "library": key[0],
            "model": key[1],
            "relative MSE": metrics.relative_mse(true, batches[key][0]),
            "fit (s)": fitted[key][1],
            "batch (µs a point)": 1e6 * batches[key][1] / len(true),
            "one point (µs)": 1e6 * points[key][1] / 200,
        }
        for key in fits
    ]
    for size in () if single else BATCH_SIZES:
        at = np.random.default_rng(0).uniform(*np.transpose(SQUARE), (size, 2))
        timings = in_turns({key: partial(predict, at) for key, ((predict, _), _) in fitted.items()}, 4, 5)
        for row, key in zip(rows, fits, strict=True):
            row[f"{size:,} points (µs a point)"] = 1e6 * timings[key][1] / size
    show("Drop-Wave, 2,880 points", rows)


def speed():
    against_peers(single=False)


def single_models():
    against_peers(single=True)


@njit(fastmath={"contract"})
def exponentials(exponents, out, rounds):
    for _ in range(rounds):
        for i in range(len(out)):
            out[i] = exp_negative(exponents[i])


def exponential_limit():
    X, at = pck.mipt(SQUARE, 2880, random_state=0), HELD_OUT[:4000]  # Too few to be shared among threads.
    tabled = pck.MultiElementPCK(SQUARE, (3, 3), n_jobs=1).fit(X, dropwave(X))
    with patch("pcksurrogate.prediction.packed.tabulate", lambda *_: np.empty(0)):
        plain = copy.deepcopy(tabled)
    packed, unit, count = packed_form(tabled), (at + 10) / 20, 0.0
    for leaf, element in zip(packed.tree.leaves(), packed.elements, strict=True):
        reach = max(box.blend_width(packed.blend) for box in packed.tree.walk())
        count += (
            len(element.points) * np.all((unit > leaf.low - reach) & (unit < leaf.high + reach), 1).mean()
        )
    exponents = -20 * np.random.default_rng(0).random(int(count))
    rivals = {
        f"its {count:.0f} exponentials alone": partial(exponentials, exponents, exponents.copy(), len(at)),
        "the plain sum": partial(plain.predict, at),
        "the tables": partial(tabled.predict, at),
    }
    times = in_turns(rivals, 10, 10).items()
    show("A point on one core", [{"work": key, "µs": 1e6 * seconds / len(at)} for key, (_, seconds) in times])


def scaling():
    rows = []
    for splits in ((3, 3), (9, 10)):
        bounds = np.array([(0, 20 / 3 * count) for count in splits])
        X = qmc.scale(qmc.Halton(2, rng=0).random(320 * int(np.prod(splits))), *bounds.T)
        y, at = dropwave(X % 20 - 10), np.random.default_rng(0).uniform(*bounds.T, (1_000_000, 2))
        surrogate = pck.MultiElementPCK(bounds, splits, overlap=0, n_jobs=1)
        row = {"points": len(X), "fit (s)": timed(surrogate.fit, X, y, repeats=3)[1]}
        row["predict (µs a point)"] = timed(surrogate.predict, at, repeats=15)[1]
        for name, call in {
            "fit": (surrogate.fit, X, y),
            "predict a million": (surrogate.predict, at),
        }.items():
            tracemalloc.start()
            timed(*call)
            row[f"{name} (MB)"] = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
        rows.append(row)
    show("Ten times the points, 320 in each element", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(
        drop_wave,
        breaks,
        slanted,
        experts,
        desorption_scalar,
        desorption_curves,
        speed,
        single_models,
        exponential_limit,
        scaling,
    )
