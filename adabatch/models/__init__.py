"""Gaussian processes on replicated outputs, each a BoTorch model."""

from adabatch.models.base import SiteGP
from adabatch.models.heteroskedastic import HeteroskedasticGP
from adabatch.models.interop import paths as _paths  # noqa: F401  (registers with BoTorch)
from adabatch.models.interop.ax import register_models as _register_models
from adabatch.models.linked import LinkedGP
from adabatch.models.replicated import ReplicatedGP
from adabatch.models.student_t import StudentTGP

_register_models(HeteroskedasticGP, LinkedGP, ReplicatedGP, StudentTGP)

__all__ = ["HeteroskedasticGP", "LinkedGP", "ReplicatedGP", "SiteGP", "StudentTGP"]
