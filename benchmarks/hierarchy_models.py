"""PyMC models that call a simulator at many rows. Each simulator is a formula, so NUTS can also sample it directly.

A maker gives the formula, its numbers of inputs and outputs, and a function that adds the model around any Op.
"""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from benchmarks.published import table

HOURS = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
STRAINS = np.linspace(0.5, 5, 10)
TIMES = np.linspace(0.5, 6, 8)


def columns(z):
    return [z[..., i, None] for i in range(z.shape[-1] if isinstance(z, np.ndarray) else z.type.shape[-1])]


def concentration(z, xp=np):
    """For a unit dose, from the logarithms of the absorption rate, the clearance and the volume."""
    absorption, clearance, volume = map(xp.exp, columns(z))
    elimination = clearance / volume
    curves = xp.exp(-elimination * HOURS) - xp.exp(-absorption * HOURS)
    return absorption / (absorption - elimination) / volume * curves


def stress(z, xp=np):
    """Of a bar that yields and then hardens, from the logarithms of its modulus, its strength and its hardening."""
    modulus, strength, hardening = map(xp.exp, columns(z))
    return xp.minimum(modulus * STRAINS, strength + hardening * (STRAINS - strength / modulus))


def growth(x, xp=np):
    rate, capacity, start = columns(x)
    return capacity / (1 + (capacity / start - 1) * xp.exp(-rate * TIMES))


def decay(z, xp=np):
    amount, log_rate = columns(z)
    return amount * xp.exp(-xp.exp(log_rate) * TIMES)


def population(centre, width, spread, count, centred):
    mu = pm.Normal("mu", centre, width)
    spread = pm.HalfNormal("spread", spread, shape=len(centre))
    if centred:
        return pm.Normal("z", mu, spread, shape=(count, len(centre)))
    return pm.Deterministic("z", mu + spread * pm.Normal("offset", shape=(count, len(centre))))


def _patients(dose, y, centred):
    def build(op):
        z = population([0.4, -3.2, -0.8], 1, 0.5, len(y), centred)
        pm.Normal("y", dose[:, None] * op(z), pm.HalfNormal("sigma", 1), observed=y)

    return concentration, 3, 10, build


def theophylline(centred):
    """The twelve patients, with each sample at its nominal time."""
    _, dose, _, y = (column.reshape(12, 11) for column in table("theoph").to_numpy().T)
    return _patients(dose[:, 0], y[:, 1:], centred)


def patients(count, centred):
    rng = np.random.default_rng(count)
    z, dose = rng.normal([0.45, -3.2, -0.78], [0.6, 0.27, 0.15], (count, 3)), rng.uniform(3, 6, count)
    return _patients(dose, dose[:, None] * concentration(z) + rng.normal(0, 0.7, (count, 10)), centred)


def yielding(centred):
    """The bars yield at different strains, so each of several outputs has a kink among them."""
    rng = np.random.default_rng(1)
    y = stress(rng.normal([0, 0.9, -1.8], [0.06, 0.2, 0.3], (15, 3))) + rng.normal(0, 0.06, (15, 10))

    def build(op):
        z = population([0, 1, -2], [0.3, 0.5, 0.7], 0.3, len(y), centred)
        pm.Normal("y", op(z), pm.HalfNormal("sigma", 0.2), observed=y)

    return stress, 3, 10, build


def unyielding():
    """Sharp data, in which some bars never yield. Their strength has a sharp lower bound, and a long tail."""
    rng, strains = np.random.default_rng(11), np.linspace(0.3, 3, 8)

    def bar(z, xp=np):
        modulus, strength = map(xp.exp, columns(z))
        return xp.minimum(modulus * strains, strength + 0.1 * (modulus * strains - strength))

    y = bar(rng.normal([0, 0.95], [0.08, 0.25], (20, 2))) + rng.normal(0, 0.02, (20, 8))

    def build(op):
        z = population([0, 1], [0.3, 0.4], 0.3, 20, True)
        pm.Normal("y", op(z), pm.HalfNormal("sigma", 0.1), observed=y)

    return bar, 2, 8, build


def funnel(centred=True):
    """The data say little about each specimen, so the centred form has a deep funnel."""
    rng = np.random.default_rng(2)
    y = decay(rng.normal([2, -1], 0.05, (8, 2))) + rng.normal(0, 0.5, (8, 8))
    return (
        decay,
        2,
        8,
        lambda op: pm.Normal("y", op(population([2, -1], 0.5, 0.4, 8, centred)), 0.5, observed=y),
    )


def sharp(centred=False):
    """The data fix each specimen closely, so the form that is not centred has thin, curved ridges."""
    rng = np.random.default_rng(3)
    y = decay(rng.normal([2, -1], 0.3, (10, 2))) + rng.normal(0, 0.01, (10, 8))
    return (
        decay,
        2,
        8,
        lambda op: pm.Normal("y", op(population([2, -1], 1, 0.5, 10, centred)), 0.01, observed=y),
    )


def cultures():
    """Log-normal priors and errors, one shared input, and gaps in the data."""
    rng = np.random.default_rng(4)
    x = np.exp(rng.normal([0.2, 2, -3], [0.2, 0.3, 0], (10, 3)))
    y = growth(x) * np.exp(rng.normal(0, 0.08, (10, 8)))
    rows, places = np.nonzero(rng.random(y.shape) > 0.15)

    def build(op):
        rate = pm.LogNormal("rate", pm.Normal("mu_rate", 0, 0.5), pm.HalfNormal("sd_rate", 0.3), shape=10)
        capacity = pm.LogNormal(
            "capacity", pm.Normal("mu_capacity", 2, 1), pm.HalfNormal("sd_capacity", 0.5), shape=10
        )
        start = pm.LogNormal("start", -3, 0.7) * pt.ones(10)
        curves = op(pt.stack([rate, capacity, start], axis=-1)[rows])[np.arange(len(rows)), places]
        pm.LogNormal("y", pt.log(curves), pm.HalfNormal("sigma", 0.2), observed=y[rows, places])

    return growth, 3, 8, build


def reaction(x, xp=np):
    log_rate, energy, temperature = columns(x)
    return 1 - xp.exp(-xp.exp(log_rate - energy * (350 / temperature - 1)) * TIMES)


def temperatures():
    """No hierarchy: two unknowns, and a call for each known temperature."""
    rng, known = np.random.default_rng(5), (320.0, 350.0, 380.0)
    y = [reaction(np.array([-1, 12, t])) + rng.normal(0, 0.02, 8) for t in known]

    def build(op):
        log_rate, energy = pm.Normal("log_rate", 0, 1), pm.Normal("energy", 10, 4)
        for t, own in zip(known, y, strict=True):
            pm.Normal(f"y_{t:.0f}", op(pt.stack([log_rate, energy, t])), 0.02, observed=own)

    return reaction, 3, 8, build


def correlated():
    """The specimens' two parameters are correlated, and their errors have heavy tails."""
    rng = np.random.default_rng(6)
    z = rng.multivariate_normal([2, -1], [[0.09, 0.05], [0.05, 0.06]], 20)
    y = decay(z) + 0.05 * rng.standard_t(4, (20, 8))

    def build(op):
        spread, rho = pm.HalfNormal("spread", 0.5, shape=2), pm.Uniform("rho", -1, 1)
        covariance = pt.outer(spread, spread) * (rho + (1 - rho) * np.eye(2))
        z = pm.MvNormal("z", pm.Normal("mu", [2, -1], 1), covariance, shape=(20, 2))
        pm.StudentT("y", nu=4, mu=op(z), sigma=0.05, observed=y)

    return decay, 2, 8, build


def far():
    """The data lie eight of the prior's sds away."""
    rng = np.random.default_rng(7)
    y = decay(rng.normal([9, -1], [0.1, 0.2], (12, 2))) + rng.normal(0, 0.1, (12, 8))
    return decay, 2, 8, lambda op: pm.Normal("y", op(population([1, -1], 1, 0.1, 12, True)), 0.1, observed=y)


def vague():
    """The priors span many decades."""
    rng = np.random.default_rng(8)
    y = decay(rng.normal([2, -1], 0.3, (12, 2))) + rng.normal(0, 0.1, (12, 8))

    def build(op):
        mu, spread = pm.Normal("mu", 0, [10, 3]), pm.HalfCauchy("spread", 1, shape=2)
        pm.Normal("y", op(pm.Normal("z", mu, spread, shape=(12, 2))), pm.HalfCauchy("sigma", 1), observed=y)

    return decay, 2, 8, build


def two_rates(z, xp=np):
    """Exchanging the two rates leaves it as it is, but for the third term."""
    first, second = map(xp.exp, columns(z))
    return xp.exp(-first * TIMES) + xp.exp(-second * TIMES) + 0.3 * xp.exp(-first * TIMES / 4)


def misled():
    """The prior favours one order of the rates, and the data the other."""
    rng = np.random.default_rng(9)
    y = two_rates(rng.normal([0.6, -1.6], 0.15, (12, 2))) + rng.normal(0, 0.01, (12, 8))

    def build(op):
        z = pm.Normal("mu", [-1, 0], 0.8, initval=np.array([0.6, -1.6]) if isinstance(op, partial) else None)
        z = pm.Normal("z", z, pm.HalfNormal("spread", 0.3, shape=2), shape=(12, 2))
        pm.Normal("y", op(z), 0.01, observed=y)

    return two_rates, 2, 8, build


MAKERS = {
    "patients": partial(theophylline, True),
    "patients_offset": partial(theophylline, False),
    "hundred": partial(patients, 100, True),
    "hundred_offset": partial(patients, 100, False),
    "yielding": partial(yielding, True),
    "yielding_offset": partial(yielding, False),
    "unyielding": unyielding,
    **{
        maker.__name__: maker
        for maker in (funnel, sharp, cultures, temperatures, correlated, far, vague, misled)
    },
}
