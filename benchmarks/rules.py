"""The method's rules: the problems that each was made for, how it is turned off, and its test."""

import pkgutil
from contextlib import ExitStack, contextmanager
from typing import NamedTuple
from unittest.mock import patch

import numpy as np


class Rule(NamedTuple):
    """`changes` maps a name in the package to a function from its value to that without the rule."""

    kinds: tuple[str, ...]
    changes: dict
    #: Whether it acts only on answers, so that a finished study can be asked again.
    afterward: bool = False

    @contextmanager
    def off(self):
        with ExitStack() as stack:
            for name, change in self.changes.items():
                owner, _, own = f"adabatch.{name}".rpartition(".")
                owner = pkgutil.resolve_name(owner)
                stack.enter_context(patch.object(owner, own, change(getattr(owner, own))))
            yield


def to(value):
    return lambda _: value


def gives(value):
    return to(lambda *_, **__: value)


def then(change):
    """The same function, whose result is changed."""
    return lambda function: lambda *arguments, **keywords: change(function(*arguments, **keywords))


def no_sites(_):
    return lambda step, *_: step.model.sites[:0]


def terms(change):
    name = "models.doubt.error_model.ErrorModel.of"
    return {name: then(lambda found: type(found)(tuple(filter(None, map(change, found.terms)))))}


def without_term(name):
    return terms(lambda term: term.name != name and term)


def without_links(*names):
    drop = then(lambda links: {name: link for name, link in links.items() if name not in names})
    return {"models.likelihoods.family.Family.links": drop}


def as_if_few(module):
    return {f"{module}.are_many": gives(False)}


def _with(term, **fields):
    return type(term)(**(vars(term) | {name: fields[name] for name in fields if name in vars(term)}))


_DOUBT, _RACE, _FITTING = "models.doubt.error_model", "models.selection.race", "study.fitting"

RULES = {
    "Exploration": {
        "new sites": Rule(("few inputs", "kinks", "saws"), {"schemes.msa._SITES_BY_ROOT": to(0)}),
        "scouts": Rule(("bumps", "small systems"), {"schemes.msa.scout": no_sites}),
        "scouts over all inputs": Rule(("systems",), {"schemes.scouts._OVER_ALL_INPUTS": to(0)}),
        "outposts": Rule(("systems",), {"schemes.scouts._outposts": then(lambda points: points[:0])}),
        "follow-ups": Rule(("systems",), {"schemes.msa.follow": no_sites}),
        "probes": Rule(("switches", "crashes"), {"schemes.msa.probe": no_sites}),
    },
    "The doubt": {
        "stretch": Rule(("family", "hartman6"), terms(lambda term: _with(term, stretch=1.0)), afterward=True),
        "lean": Rule(("family", "switches"), {"models.doubt.shift._BY_LEAN": to(0)}, afterward=True),
        "treads": Rule(("steps",), {"models.doubt.treads._ODDS": to(1e-300)}, afterward=True),
        "detail": Rule(("family", "saws"), {"models.doubt.rough._DETAIL": to(0)}, afterward=True),
        "jumps": Rule(("family", "saws"), terms(lambda term: _with(term, share=0.0)), afterward=True),
        "teeth": Rule(("family", "saws"), {"models.doubt.rough._TOOTH": to(0)}, afterward=True),
        "plateau": Rule(("switches", "plateaus"), without_term("plateau"), afterward=True),
        "loud parts": Rule(
            ("loud corners",), {f"{owner}.loud_parts": gives([]) for owner in (_DOUBT, "question.posterior")}
        ),
        "jumps lean one way": Rule(("steps",), {"models.doubt.rough._SHARED": to(0)}, afterward=True),
        "mixture": Rule(("family", "saws"), terms(lambda term: _with(term, vagueness=0.0)), afterward=True),
        "unseen mass": Rule(
            ("systems",),
            {"answers.integrals.unseen_mass": gives(0.0), "answers.integrals.unseen_masses": gives(0.0)},
            afterward=True,
        ),
    },
    "The contest": {
        "prices": Rule(("few inputs",), {f"{_RACE}.Trial.price": to(0.0)}),
        "later contests": Rule(
            ("few inputs", "shapes", "hinges", "transitions", "small systems", "loads"),
            {f"{_FITTING}._LAST_CHOICE": to(0)},
        ),
        "a link that wins twice waits": Rule(
            ("few inputs", "hartman6", "shapes"), {f"{_FITTING}._confirms": gives(False)}
        ),
        "the plainest is a finalist": Rule(
            ("few inputs", "hartman6"), {f"{_RACE}._with_plainest": to(lambda finalists, _: finalists)}
        ),
        "finalists without noise": Rule(
            ("steep", "jumps without noise"), {f"{_RACE}._FINALISTS_WITHOUT_NOISE": to(())}
        ),
        "other kernels": Rule(("cliffs", "rough logs"), {f"{_RACE}._other_kernels": gives(())}),
        "trends": Rule(("loads",), {"models.linked.promising_trends": gives([])}),
        "facets": Rule(("systems", "small systems"), {"models.selection.facets._MOST_PLANES": to(1)}),
        "a gross miss calls a contest": Rule(("systems",), {f"{_FITTING}._GROSS_MISS": to(np.inf)}),
        "a loud part gets a noise surface": Rule(
            ("loud corners",), {"models.selection.contest.loud_parts": gives([])}
        ),
        "plain noise models": Rule(
            ("heavy", "loud corners"), {"models.selection.contest._plain_family": gives("gp")}
        ),
    },
    "Links": {
        "log": Rule(("logs",), without_links("log")),
        "log to an end": Rule(("logs to an end",), without_links("log_floor", "log_ceiling")),
        "softplus": Rule(("soft floors",), without_links("softplus", "softplus_ceiling")),
        "hinge": Rule(("hinges", "hinges without noise"), without_links("hinge", "hinge_ceiling")),
        "logistic": Rule(("transitions",), without_links("logistic")),
        "sinh": Rule(("steep",), without_links("sinh")),
        "rough": Rule(("jumps without noise",), without_links("rough")),
    },
    "Ties and huge outputs": {
        "ties have noise": Rule(("rare counts, by hetgp",), {"outputs.profile.Profile.tie_squares": to(0.0)}),
        "ties refute a log": Rule(
            ("hinges without noise",), {"models.likelihoods.family._tie": gives(False)}
        ),
        "no site is far quieter": Rule(
            ("quiet floors, by gp",), {"outputs.profile.Profile.loud_variance": to(0.0)}
        ),
        "huge outputs give a side": Rule(
            ("penalties",),
            {"models.linked.without_dwarfs": to(lambda design, _: (design, np.zeros(len(design))))},
        ),
        "spikes are skew": Rule(("spikes", "heavy"), {"outputs.tails.Tails._has_spikes": gives(False)}),
        "a long tail is no varying noise": Rule(
            ("spikes",), {"outputs.tails.Tails.spreads_differ": gives(True)}
        ),
        "a noise surface allows for a long tail": Rule(
            ("skewed, by hetgp",), {"models.heteroskedastic._overdispersion": gives(1.0)}
        ),
        "spikes are no variance law": Rule(
            ("spikes",), {"outputs.tails.Tails.means_less_spikes": to(lambda tails: tails._design.means)}
        ),
        "summaries show their skew": Rule(
            ("skewed summaries",), {"models.selection.contest.Contest._skewed_summaries": gives(False)}
        ),
    },
    "Large logs": {
        "rows correct their cells": Rule(("wide logs",), {f"{_FITTING}.correction_by": gives(None)}),
    },
    "In over six inputs": {
        "a shared lengthscale": Rule(("idle inputs",), as_if_few("models.priors.lengthscales")),
        "idle inputs are sought": Rule(("idle inputs",), as_if_few("models.relevance")),
        "design points": Rule(("systems",), as_if_few("space.rare")),
        "a pick follows gradients": Rule(("picks",), as_if_few("question.optimum")),
        "idle inputs move singly": Rule(("picks",), as_if_few("schemes.aim")),
    },
}
BY_NAME = {name: rule for group in RULES.values() for name, rule in group.items()}

#: By file in `tests/`: for each rule, part of the name of a test that fails without it.
GUARDS = {
    "study/test_rules.py": {
        "scouts": "model_is_sure",
        "ties refute a log": "rule_out_a_logarithm",
        "ties have noise": "all_tie",
        "new sites": "keeps_growing",
        "scouts over all inputs": "seem_idle",
        "probes": "is_probed",
        "prices": "wins_a_tie",
        "later contests": "later_calls",
        "a link that wins twice waits": "wins_twice",
        "the plainest is a finalist": "plainest",
        "finalists without noise": "first_look",
        "other kernels": "rough_kernel",
        "softplus": "eases",
        "rough": "wreck",
        "no site is far quieter": "floor_without_noise",
        "a shared lengthscale": "idle_inputs_together",
        "design points": "half_spaces",
        "idle inputs move singly": "about_a_pick",
    },
    "study/test_auto.py": {
        "unseen mass": "admit_tails",
        "plain noise models": "heavy_tails",
        "huge outputs give a side": "a_penalty",
        "spikes are skew": "rare_spikes",
        "spikes are no variance law": "rare_spikes",
        "a noise surface allows for a long tail": "surface_does_not_discount",
        "summaries show their skew": "summaries_of_skewed",
        "a long tail is no varying noise": "rare_spikes",
    },
    "study/test_many_inputs.py": {
        "outposts": "few_calls_in_five",
        "follow-ups": "followed_up",
        "trends": "quadratic_trend",
        "idle inputs are sought": "found_named",
    },
    "answers/test_doubt.py": {
        "stretch": "shrunk",
        "lean": "sites_that_lean",
        "treads": "flat_tread",
        "detail": "near_points",
        "jumps": "the_teeth",
        "teeth": "a_tooth",
        "plateau": "plateau_that_slopes",
        "loud parts": "loud_noise_hides",
        "a loud part gets a noise surface": "loud_noise_hides",
        "jumps lean one way": "jumps_of_a_staircase",
        "mixture": "near_points",
    },
    "models/test_linked.py": {
        "log": "finds_the_link",
        "log to an end": "finds_the_link",
        "hinge": "finds_the_link",
        "logistic": "finds_the_link",
        "sinh": "finds_the_link",
    },
    "study/test_facets.py": {"facets": "unequal_slopes", "a gross miss calls a contest": "at_once"},
    "study/test_log.py": {"rows correct their cells": "rows_correct"},
    "answers/test_search.py": {
        "a pick follows gradients": "hundred_inputs",
    },
}
