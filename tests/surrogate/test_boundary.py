import numpy as np

from pcksurrogate.space.domain import Domain
from pcksurrogate.space.ellipsoid import Ellipsoid
from pcksurrogate.surrogate.boundary import fit_boundary
from pcksurrogate.surrogate.patched import patched_surrogate


def support_of(works):
    rng = np.random.default_rng(0)
    unit, at = rng.random((200, 2)), rng.random((2000, 2))
    labels = works(unit, rng)
    fit = fit_boundary(unit, labels, Ellipsoid.around(np.full(2, 0.5), np.eye(2), 0.75))
    return at, patched_surrogate(Domain.from_bounds([(0, 1)] * 2), unit, 1.0 * labels, [fit], -1).predict(
        at
    ) > 0


def test_the_edge_of_a_failing_region_is_learned():
    at, works = support_of(lambda unit, _: unit @ [1, 2] < 1.7)
    assert np.mean(works == (at @ [1, 2] < 1.7)) > 0.98


def test_random_crashes_rule_out_nothing():
    assert support_of(lambda unit, rng: rng.random(len(unit)) > 0.15)[1].all()
