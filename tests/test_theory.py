"""Each identity, by Monte Carlo. A true score s has E[f s] = d E[f] / dg for every function f, and
the right side is taken here by shearing the population."""

import numpy as np
import pytest
from catalogs import ellipses, log_slope, pairs, sheared

from shearscore import theory

COUNT, STEP = 400_000, 1e-4
E = ellipses(COUNT, np.random.default_rng(0))
SCORE = theory.mobius_score(pairs(E), log_slope(abs(E)))


def misfit(score, observe, weight=lambda g: 1.0):
    """The largest distance, in sigmas, between the two sides of the identity."""
    scale = observe(0).std(0)

    def weighted(g):
        x = observe(g)
        bump = np.exp(-((x / scale) ** 2).sum(1) / 4)
        first, second = (x / scale).T[:2]
        return np.stack([first, second, first * bump, second * bump, first * second]) * weight(g)

    worst = 0
    for column, step in zip(np.reshape(score, (COUNT, -1)).T, (STEP, 1j * STEP), strict=False):
        residual = weighted(0) * column - (weighted(step) - weighted(-step)) / (2 * STEP)
        worst = max(worst, np.abs(residual.mean(1) / residual.std(1)).max() * COUNT**0.5)
    return worst


def test_the_mobius_score():
    def observe(g):
        return pairs(sheared(E, g))

    assert misfit(SCORE, observe) < 4
    assert misfit(SCORE - pairs(E), observe) > 10  # 3e in place of 4e


def test_the_mobius_score_of_distortions():
    def observe(g):
        e = sheared(E / (1 + np.sqrt(1 - abs(E) ** 2)), g)
        return pairs(2 * e / (1 + abs(e) ** 2))

    score = theory.mobius_score(pairs(E), log_slope(abs(E)), "distortion")
    assert misfit(score, observe) < 4 and misfit(score / 2, observe) > 10


def test_the_bound_is_the_variance_of_the_best_estimate_and_alignment_gives_any_other():
    bound = theory.cramer_rao_bound(SCORE)
    np.testing.assert_allclose(bound @ theory.fisher_information(SCORE), np.eye(2), atol=1e-12)
    e = sheared(E, 0.01)
    estimates = theory.mobius_score(pairs(e), log_slope(abs(e))) @ bound
    means = estimates.reshape(4000, 100, 2).mean(1)
    np.testing.assert_allclose(means.mean(0), [0.01, 0], atol=4 * 0.16 / COUNT**0.5)
    np.testing.assert_allclose(100 * np.cov(means.T), bound, atol=0.07 * bound[0, 0])
    # The ellipticity's own response is exactly 1.
    np.testing.assert_allclose(theory.response_from_score(pairs(E), SCORE), np.eye(2), atol=0.006)
    least = np.sqrt(bound.diagonal())
    np.testing.assert_allclose(
        theory.alignment(pairs(E), SCORE), least / pairs(E).std(0), rtol=0.006
    )
    np.testing.assert_allclose(theory.alignment(3 * SCORE, SCORE), 1)


def test_the_radial_score_of_a_student_t_with_an_asymmetric_response():
    rng, freedom = np.random.default_rng(1), 8
    sigma, response = rng.uniform(0.1, 0.3, COUNT), np.array([[0.6, 0.3], [-0.1, 0.4]])
    e = (
        rng.normal(size=(COUNT, 2))
        * (sigma / np.sqrt(rng.chisquare(freedom, COUNT) / freedom))[:, None]
    )
    slope = -(freedom + 2) / (freedom + (e**2).sum(1) / sigma**2)

    def observe(g):
        return e + response @ [np.real(g), np.imag(g)]

    assert misfit(theory.radial_score(e, response, sigma, slope), observe) < 4
    assert misfit(theory.radial_score(e, response.T, sigma, slope), observe) > 10
    assert misfit(theory.radial_score(e, response, sigma), observe) > 10


def test_each_term_of_the_split_is_needed():
    """The chance of detection falls as exp(-2 |e|^2) with the sheared shape."""
    e, size = pairs(E), abs(E)
    response = np.stack([pairs(1 - E**2), pairs(1j * (1 + E**2))], 2)
    terms = theory.score_terms(
        log_gradient=(log_slope(size) / size - 4)[:, None] * e,
        response=response,
        divergence=-4 * e,
        detection=-4 * np.einsum("ni,nij->nj", e, response),
    )
    sky = (lambda g: pairs(sheared(E, g)), lambda g: np.exp(-2 * abs(sheared(E, g)) ** 2))
    assert misfit(terms.total, *sky) < 4
    assert min(misfit(terms.total - term, *sky) for term in terms) > 10


def test_the_score_in_moment_space():
    rng, m40 = np.random.default_rng(2), 1.5
    m00 = np.exp(rng.normal(2, 0.4, COUNT))
    m22 = 0.2 * m00 * rng.normal(size=COUNT)
    by_m00 = (-2 - (np.log(m00) - 2) / 0.4**2 + (m22 / (0.2 * m00)) ** 2) / m00
    gradient = np.stack([by_m00, -m22 / (0.2 * m00) ** 2], 1)

    def observe(g):
        return np.stack([m00 - 2**0.5 * m22 * g, m22 + (m00 - m40) * g / 2**0.5], 1)

    assert misfit(theory.moment_score(observe(0), gradient, m40), observe) < 4
    assert misfit(theory.moment_score(observe(0), gradient, 0), observe) > 10


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.fisher_information(np.ones((2, 5))), r"shape \(2, 5\)"),
        (lambda: theory.alignment(np.ones((4, 2)), np.ones((3, 2))), r"score has shape \(3, 2\)"),
        (lambda: theory.cramer_rao_bound(np.ones((4, 2))), "singular"),
        (lambda: theory.fisher_information([[1, np.nan]]), "NaN"),
        (lambda: theory.mobius_score([[1.2, 0]], [0]), "1.2"),
        (lambda: theory.radial_score([[0.1, 0]], 0.5, 1), "response has shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
