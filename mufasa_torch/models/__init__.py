"""The latent-variable GP, its fit, and what can be read off it."""

from mufasa_torch.kernels.latent import LatentKernel
from mufasa_torch.models.average import ModelAverage
from mufasa_torch.models.diagnostics import SourceDiagnostics, diagnose_sources
from mufasa_torch.models.ensemble.model import MultiFidelityEnsemble
from mufasa_torch.models.lvgp import MultiFidelityLVGP
from mufasa_torch.models.outcomes import fit_outcomes
from mufasa_torch.models.preposterior import preposterior_variance

__all__ = [
    "LatentKernel",
    "ModelAverage",
    "MultiFidelityEnsemble",
    "MultiFidelityLVGP",
    "SourceDiagnostics",
    "diagnose_sources",
    "fit_outcomes",
    "preposterior_variance",
]
