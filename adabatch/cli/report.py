"""`adabatch report`."""

from argparse import Namespace

from adabatch.reporting import write_report


def report(arguments: Namespace) -> None:
    path = arguments.path
    if not path.is_file():
        return print(write_report(path))
    # Only a journal needs a model fitted, and so torch.
    from adabatch.reporting.capture import capture, study_labels
    from adabatch.study.study import Study

    study = Study.load(path)
    labels = study_labels(study, path)
    settings = {key: labels[key] for key in ("problem", "scheme", "model", "seed")}
    run = capture(study.result(), labels | {"settings": settings, "overrides": []}, {})
    print(write_report(path.parent, [run], name=path.stem))
