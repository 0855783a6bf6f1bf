"""Ask and tell by file. The commands that fit nothing work on the books alone, and load no torch."""

import json
import sys
from argparse import Namespace
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

import adabatch
from adabatch._checks import choice, number, whole
from adabatch.cli import flags
from adabatch.cli.columns import cells, check_names, heading, print_csv, read_points, summary_headings
from adabatch.cli.telling import tell_table
from adabatch.records.books import Books
from adabatch.records.journal import Journal
from adabatch.records.ledger import first_cause
from adabatch.records.question import DEFAULTS, Question

_MODELS = ("auto", "gp", "tgp", "hetgp")
# The flags whose checks need the model's own code.
_CHECKED_BY_STUDY = {"measure", "feasible", "initial_sites", "initial_replicates"}


def _with_round_size(given: dict[str, Any], arguments: Namespace) -> dict[str, Any]:
    if arguments.round_size is None:
        return given
    if given.get("scheme", "MSA").upper() != "MSA":
        raise ValueError(f"--round-size is for MSA; {given['scheme']} sizes its own rounds.")
    return given | {"scheme": adabatch.schemes.MSA(round_size=arguments.round_size)}


def init(arguments: Namespace) -> None:
    if arguments.journal.exists() and arguments.journal.stat().st_size:
        raise ValueError(
            f"{arguments.journal} exists already. Use it with `adabatch ask`, or choose another name."
        )
    given = flags.keywords(arguments)
    unset = dict.fromkeys(("tolerance", "initial_sites", "initial_replicates"))
    question = Question(**Question.read(unset | DEFAULTS | {"refit_every": 5} | given))
    check_names(question)
    if given["scheme"].upper() != "MSA" or given.keys() & _CHECKED_BY_STUDY:
        adabatch.Study(**_with_round_size(given, arguments), journal=arguments.journal).close()
    else:
        size, noise = arguments.round_size, arguments.noise_variance
        method = {
            "scheme": {
                "name": "MSA",
                "options": {} if size is None else {"round_size": whole(size, "round_size")},
            },
            "model": {"name": choice(given["model"], "model", _MODELS)},
            "noise_variance": None if noise is None else number(noise, "noise_variance", at_least=0),
            "measure": None,
        }
        journal = Journal(arguments.journal)
        journal.begin({"settings": question.describe() | method, **question.limits})
        journal.close()
    print(f"Started {arguments.journal}. Next: adabatch ask, with its output sent to a CSV file.")


def revise(arguments: Namespace) -> None:
    if not (changes := _with_round_size(flags.keywords(arguments), arguments)):
        raise ValueError(
            "Say what to revise, as in --threshold 3. `adabatch revise --help` lists the settings."
        )
    with adabatch.Study.load(arguments.journal) as study:
        domain = study.loop.settings.domain
        if "bounds" in changes:
            changes["bounds"] = dict(zip(domain.names, domain.inputs, strict=True)) | changes["bounds"]
        study.revise(**changes)
    print(f"Revised {arguments.journal}, and kept its {study.calls:,} calls.")


def _books(arguments: Namespace) -> Books:
    books = Books.load(arguments.journal)
    check_names(books.question)
    return books


def ask(arguments: Namespace) -> None:
    books = _books(arguments)
    count = None if arguments.count is None else whole(arguments.count, "--count")
    ready = books.ready(count)
    if arguments.budget is None and len(ready) >= (count or 1):
        books.claim()
        batch = books.hand_out(ready)
    else:
        study = adabatch.Study.load(
            arguments.journal, **({} if arguments.budget is None else {"budget": arguments.budget})
        )
        batch, books = study.ask(count), study.loop.books
    books.close()
    if books.ledger.calls == len(books.ledger.failures) > 0:
        print(f"warning: every call so far failed. {first_cause(books.ledger.failures)}", file=sys.stderr)
    columns = {"id": batch.ids, **batch.columns(), **({"seed": batch.seeds} if arguments.seeds else {})}
    columns |= {heading(name): np.full(len(batch), np.nan) for name in books.question.outputs}
    print_csv(list(columns), zip(*map(cells, columns.values()), strict=True), books.question.domain)
    if not len(batch) and len(books.outstanding()):
        print(
            "Every call is handed out. `adabatch ask` without --count lists those outstanding.",
            file=sys.stderr,
        )
    elif not len(batch):
        print("The study is done, so there is nothing to ask. `--budget` extends it.", file=sys.stderr)


def _reading(arguments: Namespace) -> dict[str, Any]:
    options = {name: getattr(arguments, name) for name in ("encoding", "decimal", "sheet", "na")}
    return options | {"rename": flags.named(arguments.column or [], "--column", "y=delay")}


def _progress(books: Books) -> str:
    return (
        f"{books.ledger.calls:,} of {books.question.budget:,} calls are spent; "
        f"{len(books.outstanding()):,} are outstanding."
    )


def tell(arguments: Namespace) -> None:
    books = _books(arguments)
    try:
        print(tell_table(books, arguments.table, _reading(arguments), arguments.correct))
    finally:
        books.close()
    print(_progress(books))


def export(arguments: Namespace) -> None:
    books = _books(arguments)
    domain, ledger, (ids, values) = books.question.domain, books.ledger, books.outputs()
    counts, columns = np.ones(len(ids), dtype=np.int64), {"id": ids}
    summaries: dict[str, np.ndarray] = {}
    counts[ids < 0] = books.own_rows(books.question.outputs[0]).counts
    columns |= domain.columns(ledger.points_of(ids))
    for name, outputs in values.items():
        key = heading(name) if heading(name) not in columns else f"output {name}"
        words = np.where(np.isnan(outputs[ids]), "failed", outputs[ids].astype(object))
        columns[key] = np.where(counts > 1, np.nan, words)
        if (counts > 1).any():
            sds, (mean, sd) = np.zeros(len(ids)), summary_headings(name, books.question)
            sds[ids < 0] = np.sqrt(books.own_rows(name).sum_squares / np.maximum(counts[ids < 0] - 1, 1))
            summaries |= {
                mean: outputs[ids],
                "count": counts,
                sd: np.where(np.isnan(outputs[ids]), np.nan, sds),
            }
    columns |= {key: np.where(counts > 1, part.astype(object), np.nan) for key, part in summaries.items()}
    print_csv(list(columns), zip(*map(cells, columns.values()), strict=True), domain)


def status(arguments: Namespace) -> None:
    from adabatch.reporting.capture import figures, study_labels

    study = adabatch.Study.load(arguments.journal)
    books, ledger = study.loop.books, study.loop.ledger
    result = study.result() if all(len(part.design()) for part in books.ledgers) else None
    if arguments.json:
        spent = {"calls": study.calls, "sites": 0, "rounds": ledger.rounds, "failed": len(ledger.failures)}
        progress = {"budget": study.budget, "outstanding": len(books.outstanding()), "done": study.done}
        facts = (
            study_labels(study, arguments.journal) | spent | (figures(result) if result else {}) | progress
        )
        return print(json.dumps(facts, indent=2))
    print(result or "No usable output has been told yet.")
    if result and books.question.domain.freedom > 1 and any((shares := result.importance()).values()):
        ranked = sorted(shares, key=lambda name: -shares[name])
        print(f"Importance of the inputs: {', '.join(f'{name} {shares[name]:.0%}' for name in ranked)}.")
    print(_progress(books))
    if ledger.failures:
        print(f"{len(ledger.failures):,} failed. {first_cause(ledger.failures)}")


def predict(arguments: Namespace) -> None:
    study = adabatch.Study.load(arguments.journal)
    domain, options = study.loop.settings.domain, _reading(arguments)
    options["rename"] = {name: header for name, header in options["rename"].items() if name in domain.names}
    table, points = read_points(arguments.table, domain, True, **options)
    for name in domain.names:
        if name in table.blank and table.blank[name].any():
            raise ValueError(f"{table.where(int(table.blank[name].argmax()), name)} is empty.")
    result = study.result()
    limits = [result.of([part]) for part in result.parts]
    prefixes = (
        [f"{part.goal.quantity.name} " for part in result.parts]
        if len(study.loop.settings.asked) > 1
        else [""]
    )

    def rows() -> Iterable[Sequence[object]]:
        for part in np.array_split(points, len(points) // 2**16 + 1):
            moments = [column for limit in limits for column in limit.predict(part)]
            columns = [
                *domain.columns(part).values(),
                *moments,
                result.probability(part),
                result.contains(part).astype(int),
            ]
            yield from zip(*(column.tolist() for column in columns), strict=True)

    moments = [prefix + name for prefix in prefixes for name in ("mean", "sd")]
    print_csv([*domain.names, *moments, "probability", "in_set"], rows(), domain)
