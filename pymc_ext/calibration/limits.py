"""The limits of trust. docs/explanation/verdict.md gives the reason for each."""

import math

FEWEST_DRAWS = 20
MOST_MEAN_SHIFT, MOST_SD_SHIFT = 0.2, 0.15
LEAST_EFFECTIVE_SHARE = 0.2
FEWEST_FOR_TAIL, HEAVY_SHARE = 100, 0.025
FEWEST_CORRECTED, LEAST_CORRECTED_SIZE = 200, 100
MOST_ERROR_SD = 0.35
MOST_LACK_OF_FIT, MOST_NOISY_INPUTS = 0.15, 15
MOST_HIDDEN_MASS, FEWEST_FOR_UNSURE = 0.1, 150
MOST_MISSING_MASS = 0.03
MOST_MISFIT, MOST_IN_WORST_TENTH = 10.0, 0.75
MOST_RUGGED_MISFIT, LEAST_RUGGED_CHANCE = 1.2, 0.001
RIVAL_DEPTH = 7.0
MOST_SURVEY_ERROR = 0.25
MOST_FAILURE_SHIFT = 0.25
MOST_R_HAT = 1.02
LEAST_EFFECTIVE_SIZE = 400
MOST_DIVERGENT_SHARE = 0.02
MOST_DISAGREEMENT = 0.15
MOST_PREDICTION_ERROR = 0.2
MOST_FORECAST_ERROR = 0.1
MOST_FORECAST_STANDARD_ERROR = 0.07


def most_pareto_k(draws: int) -> float:
    """Fewer draws can tame only a lighter tail (Vehtari et al., 2024)."""
    return min(1 - 1 / math.log10(max(draws, FEWEST_FOR_TAIL)), 0.7)


def fewest_pairs(dimension: int) -> int:
    """A noisy simulator's mode is checked only with two pairs of runs for each term of a quadratic."""
    return (dimension + 1) * (dimension + 2)
