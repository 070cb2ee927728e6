import pytest
import torch

from shearscore.evaluate.bias import GalaxyTerms, summarise

ESTIMATED = torch.tensor([[0.5, 0.0], [0.0, 0.4]], dtype=torch.float64)
M = torch.tensor([[0.003, 0.001], [-0.002, 0.0]], dtype=torch.float64)


def terms(count, scatter=0.0):
    """A linear estimator with bias M, a further -1e-3 from noise, and c1 of 5e-4."""
    ones = torch.ones(count, dtype=torch.float64)
    shapes = 0.3 * torch.randn(count, 2).double() @ ESTIMATED
    noisy = ESTIMATED / (1 - 1e-3) + scatter * torch.randn(count, 2, 2)
    return GalaxyTerms(
        count=ones,
        shape=(ESTIMATED @ torch.tensor([5e-4, 0]).double()).expand(count, 2),
        shape_squared=shapes**2,
        true_response=(ESTIMATED @ (torch.eye(2) + M)).T.expand(count, 2, 2),
        clean_response=ESTIMATED.expand(count, 2, 2, 2),
        response_squared=noisy.diagonal(dim1=1, dim2=2) ** 2,
        kept=ones,
        noisy_response=noisy,
    ).pack()


def test_known_biases_come_back():
    result = summarise({"a": terms(5000)})["a"]
    expected = {"m1": 2e-3, "m2": -1e-3, "m12": 1e-3, "m21": -2e-3, "c1": 5e-4, "c2": 0}
    expected |= {"m1_nonlinear": 3e-3, "m1_noise": -1e-3, "n_galaxies": 5000}
    assert {key: result[key] for key in expected} == pytest.approx(expected, abs=1e-6)
    assert result["shape_noise"] == pytest.approx(0.3, abs=3 * result["shape_noise_err"])


def test_errors_match_the_closed_form():
    result = summarise({"a": terms(4000, scatter=0.1)})["a"]
    assert result["shape_noise_err"] == pytest.approx(0.3 / (4 * 4000) ** 0.5, rel=0.1)
    assert result["m2_err"] == pytest.approx(0.1 / 0.4 / 4000**0.5, rel=0.1)


def test_repeating_a_galaxy_does_not_shrink_the_error():
    once = terms(200)
    results = summarise({"once": once, "ten times": 10 * once})
    assert results["ten times"]["n_galaxies"] == 2000
    assert results["ten times"]["shape_noise_err"] == pytest.approx(
        results["once"]["shape_noise_err"]
    )


def test_the_gain_is_relative_to_the_first_and_its_error_is_paired():
    first = terms(500)
    second = first.clone()
    GalaxyTerms.unpack(second).shape_squared.mul_(0.81)
    result = summarise({"first": first, "second": second})["second"]
    assert result["n_eff_gain"] == pytest.approx(1 / 0.81)
    assert result["n_eff_gain_err"] < 1e-9
