"""`adabatch report`."""

import datetime
import re
from argparse import Namespace
from functools import partial

from adabatch.reporting import write_report


def report(arguments: Namespace) -> None:
    path = arguments.path
    write = partial(
        write_report,
        baseline=_baseline(arguments.baseline),
        target_error=arguments.target_error,
        paper=arguments.paper,
    )
    written = [] if arguments.paper is None else [arguments.paper / "all.tex"]
    if not path.is_file():
        return print(write(path), *written, sep="\n")
    # Only a journal needs a model fitted, and so torch.
    from adabatch.reporting.capture import capture, study_labels
    from adabatch.study.study import Study

    study = Study.load(path)
    labels = study_labels(study, path)
    settings = {key: labels[key] for key in ("problem", "scheme", "model", "seed")}
    written_on = datetime.date.fromtimestamp(path.stat().st_mtime)
    facts = {"Journal": f"{path.name}, last written on {written_on}"}
    if simulator := study.loop.records.simulator:
        facts["Simulator"] = ".".join(filter(None, [simulator["module"], simulator["name"]]))
    run = capture(study.result(), labels | {"settings": settings, "overrides": []}, {}, facts=facts)
    print(write(path.parent, [run], name=path.stem), *written, sep="\n")


def _baseline(words: list[str]) -> dict[str, str]:
    """Several may stand in one word, as in a folder's name."""
    pairs = [pair.partition("=") for word in words for pair in re.split(r"[, ]+(?=[\w.]+=)", word)]
    if odd := [key for key, mark, _ in pairs if not mark]:
        raise ValueError(f"--baseline is {odd[0]!r}: give a key and its value, such as scheme=FB.")
    baseline = {key: value for key, _, value in pairs}
    if len(baseline) < len(pairs):
        raise ValueError("--baseline names a key twice, but there is one baseline.")
    return baseline
