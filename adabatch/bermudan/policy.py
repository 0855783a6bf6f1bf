"""When to exercise, and that as a file."""

import json
import os
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from adabatch._checks import BoolArray, whole
from adabatch._device import parse_device
from adabatch.bermudan.payoffs import BUILT_IN, Payoff
from adabatch.bermudan.rule import Rule
from adabatch.bermudan.schedule import Schedule
from adabatch.bermudan.view import View
from adabatch.core.tensors import only_where
from adabatch.space.domain import as_points

FORMAT_VERSION = 3


class Policy:
    """An exercise rule for each date and each number of rights left.

    It never exercises for nothing, and takes any payoff that costs nothing, as at maturity.
    """

    def __init__(self, view: View, schedule: Schedule, device: torch.device) -> None:
        self.view, self.schedule, self.device = view, schedule, device
        # A date without a rule had next to no paths in the money, and holds.
        self.rules: dict[tuple[int, int], Rule] = {}

    @property
    def dates(self) -> int:
        return self.schedule.last

    def exercises(self, date: int, states: Tensor, payoffs: Tensor, rights: Tensor) -> Tensor:
        """`n x h` flags, for `h` holders on each of `n` paths who may now use so many `rights`."""
        most = self.schedule.usable(date, self.schedule.rights)
        rights = rights.clamp_max(most) * (payoffs > 0)[:, None]
        found = (rights == most) & self.schedule.costs_nothing(date, most)
        for count in self.schedule.choices(date):
            if (date, count) in self.rules:
                own = rights == count
                worth_it = only_where(own.any(1), partial(self._worth_it, date, count), states, payoffs)
                found |= own & worth_it[:, None]
        return found

    def _worth_it(self, date: int, rights: int, states: Tensor, payoffs: Tensor) -> Tensor:
        return self.rules[date, rights].advantage(self.view.features(states, payoffs)) >= 0

    @torch.no_grad()
    def should_exercise(self, date: int, prices: Any, rights: int | None = None) -> BoolArray:
        """For each of `n x d` states, whether to exercise at `date`, which runs from 1 to `dates`.

        Args:
            rights: Those that are left, for a swing option. Any refraction is taken to be over.
        """
        date, most = whole(date, "date", at_most=self.dates), self.schedule.rights
        if rights is None and most > 1:
            raise ValueError(f"This option has {most} rights: say how many are left, as in rights={most}.")
        left = 1 if rights is None else whole(rights, "rights", at_least=0, at_most=most)
        states = torch.as_tensor(as_points(prices, self.view.size, "prices"), device=self.device)
        held = torch.full((len(states), 1), left, device=self.device)
        return self.exercises(date, states, self.view.checked_payoffs(states), held)[:, 0].cpu().numpy()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy as JSON. A payoff function is not stored."""
        view, schedule = self.view, self.schedule
        payoff: Any = view.payoff
        built_in = type(payoff) in BUILT_IN.values()
        stored = {
            "format": "adabatch-policy",
            "format_version": FORMAT_VERSION,
            "payoff": {"name": type(payoff).__name__, "strike": payoff.strike} if built_in else None,
            "times": schedule.times[1:],
            "rights": schedule.rights,
            "refraction": schedule.refraction,
            "coordinates": view.size,
            "traded": view.traded,
            "sorted": view.sort,
            "with_payoff": view.with_payoff,
            "rules": [
                {"date": date, "rights": rights, **rule.to_json()}
                for (date, rights), rule in sorted(self.rules.items())
            ],
        }
        draft = Path(f"{os.fspath(path)}.partial")
        draft.write_text(json.dumps(stored, allow_nan=False) + "\n", encoding="utf-8")
        draft.replace(path)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], payoff: Payoff | None = None, device: Any = "cpu"
    ) -> "Policy":
        """Read a saved policy. `payoff` is needed if it was a function of your own."""
        place = parse_device(device)
        try:
            stored = json.loads(Path(path).read_bytes())
            version: Any = stored["format_version"] if stored["format"] == "adabatch-policy" else None
            if version <= FORMAT_VERSION:
                policy = cls._from_json(stored if version == 3 else _upgraded(stored), payoff, place)
        except (ValueError, LookupError, TypeError, RuntimeError, AttributeError) as error:
            raise ValueError(f"{path} is not a saved policy, or is damaged: {error!r}") from None
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {version}, newer than this release reads. Upgrade adabatch."
            )
        if policy.view.payoff is None:
            raise ValueError(f"{path} does not hold its payoff function: pass it as payoff=.")
        return policy

    @classmethod
    def _from_json(cls, stored: dict[str, Any], payoff: Any, device: torch.device) -> "Policy":
        if payoff is None and (named := stored["payoff"]):
            payoff = BUILT_IN[named["name"]](named["strike"])
        traded = tuple(stored["traded"])
        view = View(payoff, stored["coordinates"], traded, stored["sorted"], stored["with_payoff"])
        policy = cls(view, Schedule(stored["times"], stored["rights"], stored["refraction"]), device)
        size = len(view.names([""] * view.size))
        for rule in stored["rules"]:
            policy.rules[rule["date"], rule["rights"]] = Rule.from_json(rule, size, device)
        return policy


def _upgraded(stored: dict[str, Any]) -> dict[str, Any]:
    """From versions 1 and 2. They hold no times, which matter only to a refraction."""
    return stored | {
        "times": range(1, stored["dates"] + 1),
        "rights": 1,
        "refraction": 0.0,
        "coordinates": stored["assets"],
        "traded": range(stored["assets"]),
        "with_payoff": False,
        "rules": [
            rule | {"date": int(date), "rights": 1, "reach": 0.0} for date, rule in stored["rules"].items()
        ],
    }
