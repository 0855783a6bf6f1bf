"""Fitting the floor and the ceiling of a link."""

from dataclasses import replace

import numpy as np

from adabatch._checks import Array, BoolArray
from adabatch.models.likelihoods.family import Family
from adabatch.models.priors.links import Link


def newton_step(
    link: Link, family: Family, loose: BoolArray, scores: Array, squares: Array, known: Array, outputs: Array
) -> Link:
    """The link with its fitted ends moved, and with their standard errors.

    It takes `2 x k` expectations for the floor and the ceiling: of each site's score, of its square, and
    of what it would say if its latent value were known. `outputs` are the sites' means and errors.
    """
    # Doubt about the latent value takes some of that away.
    left = np.maximum(known - squares + scores**2, 0)
    information, on_plateau = (left + 0.02 * known).sum(axis=1), left[:, loose].sum(axis=1)
    free, rooms = np.flatnonzero(link.fits), np.abs(np.array(link.ends) - family.thresholds)
    moves, errors = np.zeros(2), np.zeros(2)
    extremes = outputs[1, [outputs[0].argmin(), outputs[0].argmax()]]
    most = np.maximum(0.25 * rooms, np.minimum(extremes, rooms))
    errors[free] = np.minimum((on_plateau + 1e-300) ** -0.5, most)[free]
    # An end keeps to its own side of the threshold, and within what a mean can be.
    reach = 2 * rooms[free] + errors[free]
    moves[free] = np.clip(scores.sum(axis=1)[free] / information[free], -reach, reach)
    moves = np.array([min(moves[0], 0.7 * rooms[0]), max(moves[1], -0.7 * rooms[1])])
    lowest, highest = np.subtract(family.support, link.ends, where=link.fits, out=np.zeros(2))
    moves = np.array([max(moves[0], lowest), min(moves[1], highest)])
    return replace(link.moved(*np.nan_to_num(moves).tolist()), errors=(float(errors[0]), float(errors[1])))
