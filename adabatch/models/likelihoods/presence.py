"""Whether there is noise. Planning, the models, the answers and the test of a pick all ask here."""

from enum import Enum

from torch import Tensor

from adabatch.design import Design
from adabatch.models.likelihoods.noise import KnownNoise, NoiseVariance
from adabatch.outputs.profile import Kind


class Presence(Enum):
    """
    Attributes:
        DENIED: The user says that there is none.
        ABSENT: Replicates always agree, and not by chance.
        UNSEEN: None has shown yet, but that may be chance.
    """

    DENIED, ABSENT, UNSEEN, PRESENT = range(4)

    @property
    def exact(self) -> bool:
        """Whether replicates are taken to be useless."""
        return self in (Presence.DENIED, Presence.ABSENT)


def noise_presence(known: NoiseVariance, points: Tensor, design: Design | None = None) -> Presence:
    """By the user's word on the variance at these points or, if there is none, by a design's replicates."""
    if known is not None:
        some = bool(KnownNoise(known)(points).any()) if callable(known) else known > 0
        return Presence.PRESENT if some else Presence.DENIED
    if design is None:
        return Presence.UNSEEN
    if design.profile.kind is Kind.NOISE_FREE:
        return Presence.ABSENT
    return Presence.PRESENT if design.profile.varied.any() else Presence.UNSEEN
