import torch

from mufasa_torch.models.classifier import fit_probit


def test_chances_agree_with_importance_sampling():
    x = torch.tensor([0.0, 0.2, 0.45, 0.6, 0.9, 0.1, 0.5, 0.75], dtype=torch.float64)
    labels = torch.tensor([1, 1, 1, -1, -1], dtype=torch.float64)
    covariance = 9 * (-(x[:, None] - x).abs() / 0.8).exp()
    noise = torch.randn(400_000, 8, generator=torch.Generator().manual_seed(0), dtype=x.dtype)
    latent = noise @ torch.linalg.cholesky(covariance).T
    weights = torch.special.ndtr(labels * latent[:, :5]).prod(-1)
    expected = weights @ torch.special.ndtr(latent[:, 5:]) / weights.sum()

    posterior = fit_probit(covariance[:5, :5], labels)
    found = torch.special.ndtr(posterior.margin(covariance[5:, :5], covariance.diag()[5:]))
    torch.testing.assert_close(found, expected, rtol=0, atol=0.015)
    torch.testing.assert_close(posterior.log_evidence, weights.mean().log(), rtol=0, atol=0.03)
