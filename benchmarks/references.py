"""Compute the synthetic problems' exact posteriors on their simulators, without this project's samplers.

Adaptive importance sampling, from scikit-learn's Gaussian mixtures with a uniform safeguard.
Run: python -m benchmarks.references [NAME...]
"""

import json
import sys

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp
from scipy.stats import multivariate_t
from sklearn.mixture import GaussianMixture

from benchmarks.direct import laplace
from benchmarks.problems import REFERENCE, SYNTHETIC
from pcksurrogate.space.domain import Domain
from pymc_ext.model.observations import Observations


def log_likelihood(problem, x):
    """At each row of x, whose last column is σ if that is inferred; -inf where the simulator fails."""
    values = np.full(len(x), -np.inf)
    for i, row in enumerate(x):
        sigma = problem.sigma or row[-1]
        try:
            residuals = (problem.simulator(row[: len(problem.bounds)]) - problem.observed) / sigma
        except ArithmeticError:
            continue
        values[i] = -0.5 * residuals @ residuals - len(residuals) * np.log(sigma * np.sqrt(2 * np.pi))
    return values


def importance_sample(problem, size, final_size, seed=0):
    """Return resampled draws, the log evidence and the effective size."""
    rng, bounds = np.random.default_rng(seed), dict(problem.bounds)
    if problem.sigma is None:
        bounds["sigma"] = (*Observations.read(problem.observed, None).series[0].sigma_bounds(), "log")
    domain, mixture, beta, polished = Domain.from_bounds(bounds), None, 1e-14, 0

    def effective(logs):
        return np.exp(2 * logsumexp(logs) - logsumexp(2 * logs))

    while True:
        count = final_size if polished == 2 else size
        unit, log_proposal = rng.random((count, len(bounds))), np.zeros(count)
        if mixture is not None:
            unit[count // 20 :] = mixture.sample(count - count // 20)[0]
            unit = unit[np.all((unit > 0) & (unit < 1), axis=1)]
            log_proposal = np.logaddexp(np.log(0.05), np.log(0.95) + mixture.score_samples(unit))
        likelihood = log_likelihood(problem, domain.from_unit(unit))
        # While the proposal fits badly, it is improved before the temperature falls.
        now = effective(beta * likelihood - log_proposal)
        goal = (0.3 if now > 0.1 * size else 0.9) * now

        def excess(log_beta, likelihood=likelihood, log_proposal=log_proposal, goal=goal):
            return effective(np.exp(log_beta) * likelihood - log_proposal) - goal

        polished += beta == 1 and (now > 0.1 * size or polished > 0)
        beta = 1 if excess(0) >= 0 else np.exp(brentq(excess, np.log(beta), 0))
        logs = beta * likelihood - log_proposal
        chosen = unit[
            rng.choice(len(unit), 10 * count if polished == 3 else 4000, p=np.exp(logs - logsumexp(logs)))
        ]
        if polished == 3:
            return (
                dict(zip(bounds, domain.from_unit(chosen).T, strict=True)),
                logsumexp(logs) - np.log(count),
                effective(logs),
            )
        mixture = GaussianMixture(12, reg_covar=1e-9, random_state=int(rng.integers(2**31)), tol=0.02).fit(
            chosen
        )
        mixture.covariances_ *= 1.5
        mixture.precisions_cholesky_ /= np.sqrt(1.5)


def sample_one_mode(problem, size, final_size, seed=0):
    """As `importance_sample`, from a Student-t at the least-squares fit. Mixtures fail in many dimensions."""
    rng, domain = np.random.default_rng(seed), Domain.from_bounds(problem.bounds)
    centre, covariance, _ = laplace(problem)
    for count in (size, size, size, final_size):
        proposal = multivariate_t(centre, covariance, df=12)
        unit = proposal.rvs(count, rng)
        unit = unit[np.all((unit > 0) & (unit < 1), axis=1)]
        logs = log_likelihood(problem, domain.from_unit(unit)) - proposal.logpdf(unit)
        weights = np.exp(logs - logsumexp(logs))
        centre, covariance = weights @ unit, np.cov(unit.T, aweights=weights)
    chosen = domain.from_unit(unit[rng.choice(len(unit), 10 * count, p=weights)])
    return (
        dict(zip(problem.bounds, chosen.T, strict=True)),
        logsumexp(logs) - np.log(count),
        1 / (weights @ weights),
    )


def main(names):
    path = REFERENCE / "synthetic_posteriors.json"
    known = json.loads(path.read_text()) if path.exists() else {}
    for name in names or SYNTHETIC:
        problem = SYNTHETIC[name]()
        sizes = (3000, 20_000) if name == "sharp_traps" else (20_000, 200_000)
        sample = importance_sample if len(problem.bounds) < 10 else sample_one_mode
        draws, evidence, size = sample(problem, *sizes)
        posterior = {
            key: [float(f"{x.mean():.7g}"), float(f"{x.std():.4g}")]
            for key, x in problem.arrange(draws).items()
        }
        known[name] = {
            "effective_size": round(size),
            "log_evidence": round(evidence, 3),
            "posterior": posterior,
        }
        if problem.mode:
            known[name]["mode_share"] = round(problem.mode(draws).mean(), 3)
        print(name, known[name], flush=True)
    path.write_text(json.dumps(known, indent=1) + "\n")


if __name__ == "__main__":
    main(sys.argv[1:])
