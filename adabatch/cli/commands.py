"""Ask and tell by file: `init`, `ask`, `tell`, `status` and `predict`."""

import json
import sys
from argparse import Namespace
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from adabatch._csv import write_csv
from adabatch._text import counted
from adabatch.cli.telling import OUTPUT_COLUMNS, tell_table
from adabatch.schemes import MSA
from adabatch.study.failures import first_cause
from adabatch.study.stored import frozen_distribution
from adabatch.study.study import Study
from adabatch.tables.headers import column_key
from adabatch.tables.reader import read_table

_RESERVED = ("id", "seed", "probability", "in_set", *OUTPUT_COLUMNS)


def _named(words: Sequence[str], flag: str, example: str) -> dict[str, list[str]]:
    """`name=a:b` as `{name: [a, b]}`."""
    named: dict[str, list[str]] = {}
    for word in words:
        name, _, value = word.rpartition("=")
        if not name.strip():
            raise ValueError(f"{flag} is {word!r}: write it as {example}.")
        if name.strip() in named:
            raise ValueError(f"{flag} names {name!r} twice.")
        named[name.strip()] = value.split(":")
    return named


def _numbers(words: Sequence[str], what: str) -> list[float]:
    try:
        return [float(word) for word in words]
    except ValueError:
        raise ValueError(f"{what} has {':'.join(words)!r}, which should be numbers.") from None


def _check_names(names: Iterable[str]) -> None:
    for name in names:
        if column_key(name) in map(column_key, _RESERVED):
            raise ValueError(
                f"An input cannot be called {name!r} here: tables use {', '.join(_RESERVED)} themselves."
            )


def init(arguments: Namespace) -> None:
    if arguments.journal.exists() and arguments.journal.stat().st_size:
        raise ValueError(
            f"{arguments.journal} exists already. Use it with `adabatch ask`, or choose another name."
        )
    bounds = {}
    for name, ends in _named(arguments.input, "--input", "load=0:1").items():
        if len(ends) != 2:
            raise ValueError(f"--input {name} needs a low and a high end, as in {name}=0:1.")
        bounds[name] = _numbers(ends, f"--input {name}")
    _check_names(bounds)
    laws = _named(arguments.measure or [], "--measure", "load=norm:0.5:0.1")
    measure = {
        name: frozen_distribution(law, *_numbers(rest, f"--measure {name}"))
        for name, (law, *rest) in laws.items()
    }
    scheme = arguments.scheme
    if arguments.round_size is not None:
        if scheme.upper() != "MSA":
            raise ValueError(f"--round-size is for MSA; {scheme} sizes its own rounds.")
        scheme = MSA(round_size=arguments.round_size)
    plain = ("threshold", "budget", "side", "model", "noise_variance", "tolerance", "seed")
    keywords = {name: getattr(arguments, name) for name in (*plain, "initial_sites", "initial_replicates")}
    Study(bounds, scheme=scheme, measure=measure or None, journal=arguments.journal, **keywords).close()
    print(f"Started {arguments.journal}. Next: adabatch ask, with its output sent to a CSV file.")


def _print_csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    if hasattr(sys.stdout, "reconfigure"):
        # Excel reads UTF-8 as such only after a byte-order mark, which other programs are better without.
        sys.stdout.reconfigure(encoding="utf-8")
        sys.stdout.write("" if "".join(header).isascii() else "\ufeff")
    write_csv(sys.stdout, header, rows)


def ask(arguments: Namespace) -> None:
    with Study.load(
        arguments.journal, **({} if arguments.budget is None else {"budget": arguments.budget})
    ) as study:
        names = study.loop.settings.domain.names
        _check_names(names)
        batch = study.ask()
    if study.calls == len(study.loop.ledger.failures) > 0:
        print(
            f"warning: every call so far failed. {first_cause(study.loop.ledger.failures)}", file=sys.stderr
        )
    seeds = ["seed"] * arguments.seeds
    calls = zip(batch.ids.tolist(), batch.rows.tolist(), batch.seeds.tolist(), strict=True)
    _print_csv(
        ["id", *names, *seeds, "y"], ([call, *row, *[seed] * len(seeds), None] for call, row, seed in calls)
    )
    if not len(batch):
        print("The study is done, so there is nothing to ask. `--budget` extends it.", file=sys.stderr)


def _reading(arguments: Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in ("encoding", "decimal", "sheet")}


def tell(arguments: Namespace) -> None:
    with Study.load(arguments.journal) as study:
        _check_names(study.loop.settings.domain.names)
        print(tell_table(study, arguments.table, _reading(arguments)))
        print(
            f"{study.calls:,} of {study.budget:,} calls are spent; {_outstanding(study):,} are outstanding."
        )


def _outstanding(study: Study) -> int:
    return len(study.loop.ledger.outstanding(study.budget - study.calls)[2])


def status(arguments: Namespace) -> None:
    from adabatch.reporting.capture import figures, study_labels

    study = Study.load(arguments.journal)
    ledger = study.loop.ledger
    result = study.result() if len(ledger.design()) else None
    if arguments.json:
        spent = {"calls": study.calls, "sites": 0, "rounds": ledger.rounds, "failed": len(ledger.failures)}
        progress = {"budget": study.budget, "outstanding": _outstanding(study), "done": study.done}
        facts = (
            study_labels(study, arguments.journal) | spent | (figures(result) if result else {}) | progress
        )
        return print(json.dumps(facts, indent=2))
    print(result or "No usable output has been told yet.")
    print(f"{study.calls:,} of {study.budget:,} calls are spent; {_outstanding(study):,} are outstanding.")
    if ledger.failures:
        print(f"{len(ledger.failures):,} failed. {first_cause(ledger.failures)}")


def predict(arguments: Namespace) -> None:
    study = Study.load(arguments.journal)
    domain = study.loop.settings.domain
    table = read_table(arguments.table, required=domain.names, **_reading(arguments))
    for name in domain.names:
        if table.blank[name].any():
            raise ValueError(f"{table.where(int(table.blank[name].argmax()), name)} is empty.")
    points, result = np.column_stack([table.columns[name] for name in domain.names]), study.result()
    if outside := int((~domain.inside(points).all(axis=1)).sum()):
        print(
            f"warning: the model only guesses at {counted(outside, 'point')} outside the bounds.",
            file=sys.stderr,
        )

    def rows() -> Iterable[Sequence[object]]:
        for part in np.array_split(points, len(points) // 2**16 + 1):
            columns = [
                *part.T,
                *result.predict(part),
                result.probability(part),
                result.contains(part).astype(int),
            ]
            yield from zip(*(column.tolist() for column in columns), strict=True)

    _print_csv([*domain.names, "mean", "sd", "probability", "in_set"], rows())
