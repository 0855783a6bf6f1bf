"""Ask and tell by file. The commands that fit nothing work on the records alone, and load no torch."""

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
from adabatch.records.journal import Journal
from adabatch.records.question import DEFAULTS, Question
from adabatch.records.store import Records
from adabatch.records.views import first_cause
from adabatch.space.domain import Domain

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
    if Journal(arguments.journal).is_begun:
        raise ValueError(
            f"{arguments.journal} exists already. Use it with `adabatch ask`, or choose another name."
        )
    given = flags.keywords(arguments)
    if not given.keys() & {"threshold", "minimize"}:
        raise ValueError(
            "Say what is sought: give --threshold or --limit, or --minimize with an output's name."
        )
    given = {"threshold": None} | given
    if given["threshold"] is not None:  # With no limit, the cost is an output.
        given |= flags.cost_among(given, Domain.parse(given["bounds"]).names, ())
    unset = dict.fromkeys(("tolerance", "initial_sites", "initial_replicates"))
    question = Question(**Question.read(unset | DEFAULTS | {"refit_every": 5} | given))
    check_names(question)
    question.refuse_faults()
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
            changes["bounds"] = flags.with_inputs(domain.bounds, changes["bounds"])
        if changes.get("threshold", study.loop.settings.threshold) is not None:
            outputs = [*study.loop.settings.outputs, *study.loop.calls.outputs]
            changes |= flags.cost_among(changes, domain.names, outputs)
        study.revise(**changes)
    print(f"Revised {arguments.journal}, and kept its {study.calls:,} calls.")


def _records(arguments: Namespace) -> Records:
    records = Records.load(arguments.journal)
    check_names(records.question)
    return records


def ask(arguments: Namespace) -> None:
    records = _records(arguments)
    count = None if arguments.count is None else whole(arguments.count, "--count")
    ready = records.ready(count)
    if arguments.budget is None and len(ready) >= (count or 1):
        records.claim()
        batch = records.hand_out(ready)
    else:
        study = adabatch.Study.load(
            arguments.journal, **({} if arguments.budget is None else {"budget": arguments.budget})
        )
        batch, records = study.ask(count), study.loop.records
    records.close()
    if records.calls.spent == records.overall.failed > 0:
        print(
            f"warning: every call so far failed. {first_cause(records.overall.failures())}", file=sys.stderr
        )
    columns = {"id": batch.ids, **batch.columns(), **({"seed": batch.seeds} if arguments.seeds else {})}
    columns |= {heading(name): np.full(len(batch), np.nan) for name in records.question.outputs}
    print_csv(list(columns), zip(*map(cells, columns.values()), strict=True), records.question.domain)
    if not len(batch) and len(records.outstanding()):
        print(
            "Every call is handed out. `adabatch ask` without --count lists those outstanding.",
            file=sys.stderr,
        )
    elif not len(batch):
        print("The study is done, so there is nothing to ask. `--budget` extends it.", file=sys.stderr)


def _reading(arguments: Namespace) -> dict[str, Any]:
    options = {name: getattr(arguments, name) for name in ("encoding", "decimal", "sheet", "na")}
    return options | {"rename": flags.named(arguments.column or [], "--column", "y=delay")}


def _progress(records: Records) -> str:
    return (
        f"{records.calls.spent:,} of {records.question.budget:,} calls are spent; "
        f"{len(records.outstanding()):,} are outstanding."
    )


def tell(arguments: Namespace) -> None:
    if arguments.last and arguments.run is None:
        raise ValueError("--last needs --run COLUMN, which says which rows are one run.")
    parts = arguments.where or []
    where = " and ".join(f"({part})" for part in parts) if len(parts) > 1 else next(iter(parts), None)
    options = _reading(arguments) | {"where": where, "run": arguments.run}
    records = _records(arguments)
    try:
        print(
            tell_table(records, arguments.table, options, arguments.correct, arguments.last, arguments.as_is)
        )
    finally:
        records.close()
    print(_progress(records))


def export(arguments: Namespace) -> None:
    records = _records(arguments)
    question, calls = records.question, records.calls
    rows = np.lexsort((np.abs(calls["id"]), calls["id"] < 0))
    told = calls.read(rows, dict.fromkeys([*question.outputs, *calls.outputs]))
    columns, counts = {"id": calls["id"][rows]} | question.domain.columns(told.points), told.counts
    summaries: dict[str, np.ndarray] = {}
    for name, values in told.values.items():
        key = heading(name) if heading(name) not in columns else f"output {name}"
        columns[key] = np.where(
            counts > 1, np.nan, np.where(np.isnan(values), "failed", values.astype(object))
        )
        if (counts > 1).any():
            sds, (mean, sd) = (
                np.sqrt(told.sum_squares[name] / np.maximum(counts - 1, 1)),
                summary_headings(name, question),
            )
            summaries |= {mean: values, "count": counts, sd: np.where(np.isnan(values), np.nan, sds)}
    columns |= {key: np.where(counts > 1, part.astype(object), np.nan) for key, part in summaries.items()}
    print_csv(list(columns), zip(*map(cells, columns.values()), strict=True), question.domain)


def status(arguments: Namespace) -> None:
    from adabatch.reporting.capture import figures, study_labels

    study = adabatch.Study.load(arguments.journal)
    records, failures = study.loop.records, study.loop.records.overall.failures()
    result = study.result() if all(len(part.design()) for part in records.views) else None
    if arguments.json:
        spent = {"calls": study.calls, "sites": 0, "rounds": records.calls.rounds, "failed": len(failures)}
        progress = {"budget": study.budget, "outstanding": len(records.outstanding()), "done": study.done}
        facts = (
            study_labels(study, arguments.journal) | spent | (figures(result) if result else {}) | progress
        )
        return print(json.dumps(facts, indent=2))
    print(result or "No usable output has been told yet.")
    if (
        result
        and result.has_model
        and records.question.domain.freedom > 1
        and any((shares := result.importance()).values())
    ):
        ranked = sorted(shares, key=lambda name: -shares[name])
        print(f"Importance of the inputs: {', '.join(f'{name} {shares[name]:.0%}' for name in ranked)}.")
    print(_progress(records))
    if failures:
        print(f"{len(failures):,} failed. {first_cause(failures)}")


def predict(arguments: Namespace) -> None:
    study = adabatch.Study.load(arguments.journal)
    domain, options = study.loop.settings.domain.controlled, _reading(arguments)
    options["rename"] = {name: header for name, header in options["rename"].items() if name in domain.names}
    table, points = read_points(arguments.table, domain, True, **options)
    for name in domain.names:
        if name in table.blank and table.blank[name].any():
            raise ValueError(f"{table.where(int(table.blank[name].argmax()), name)} is empty.")
    result = study.result()
    if rivals := study.loop.settings.options:
        chances = [result[name].probability(points).tolist() for name in rivals.names]
        columns = [column.tolist() for column in (*domain.columns(points).values(), result.winner(points))]
        header = [*domain.names, "winner", *(f"{name} probability" for name in rivals.names)]
        return print_csv(header, zip(*columns, *chances, strict=True), domain)
    limits = [result.of([part]) for part in result.parts or result.unlimited]
    prefixes = (
        [f"{part.goal.estimand.name} " for part in result.parts]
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
