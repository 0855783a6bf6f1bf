"""The command line of `adabatch`. It imports nothing heavy until a command runs."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from adabatch import __version__
from adabatch._errors import fail
from adabatch._process import seldom_collecting
from adabatch._text import print_in_utf8


def _level(text: str) -> float | str:
    try:
        return "none" if text.lower() == "none" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor none") from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="adabatch",
        description="Find where a noisy simulator's mean crosses a threshold, by exchanging files.",
        epilog="To run or sweep a configured problem: python -m adabatch.run --help",
    )
    parser.add_argument("--version", action="version", version=f"adabatch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str, table: bool = False) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.add_argument("journal", type=Path, help="the study's file, such as study.jsonl")
        if table:
            sub.add_argument("table", help="a text or xlsx file, or - for standard input")
            sub.add_argument("--encoding", help="of the file, if it is not UTF-8; such as cp1252 or utf-16")
            sub.add_argument("--decimal", choices=".,", help="the decimal mark, if it is ambiguous")
            sub.add_argument("--sheet", help="of a workbook, if several hold the columns")
            sub.add_argument("--na", choices=("failed", "blank"), help="what NA means in an output's column")
            sub.add_argument(
                "--column",
                action="append",
                metavar="NAME=HEADER",
                help="such as y=delay, or y=#3 with no header",
            )
        return sub

    def settings(sub: argparse.ArgumentParser, new: bool) -> None:
        kinds = (
            "such as load=0:1, dose=1e-5:10:log, wall=2:8:step=0.5, servers=1:12:int, policy=FIFO,LIFO, "
            "g=9.81, height=2:4.5:scatter=0.05"
        )
        sub.add_argument(
            "--input", action="append", required=new, metavar="NAME=VALUES", help=f"once for each; {kinds}"
        )
        sub.add_argument(
            "--random",
            action="append",
            metavar="NAME=LAW",
            help="an input that nobody sets, such as load=norm:1000:100 or wind,rain=records.csv",
        )
        level = sub.add_mutually_exclusive_group()
        level.add_argument("--threshold", type=_level, help="the level of the mean, or none")
        level.add_argument(
            "--limit",
            action="append",
            help="once for each; 'wait<=5', 'wait<=10@0.95' for a chance, or 'wait<=5@conditions=0.9'",
        )
        for word in ("lowest", "highest"):
            level.add_argument(f"--{word}", metavar="A,B,...", help=f"map which of these outputs is {word}")
        sub.add_argument("--budget", type=float, required=new, help="simulator calls in all")
        sub.add_argument("--side", help="the set is above (default) or below the threshold")
        sub.add_argument("--scheme", help="default: MSA")
        sub.add_argument("--model", help="auto (default), gp, tgp or hetgp")
        sub.add_argument("--noise-variance", type=float, help="of one call; learnt by default")
        sub.add_argument(
            "--measure",
            action="append",
            metavar="NAME=LAW:ARG:...",
            help="such as load=norm:0.5:0.1; uniform by default",
        )
        sub.add_argument("--feasible", metavar="CONDITION", help="such as 'wall < 2 * servers'")
        sub.add_argument(
            "--crashes", help="where calls always fail: unknown (default), outside or inside the set"
        )
        sub.add_argument(
            "--failed", help="suspect (default), or ignore if failures have nothing to do with the outputs"
        )
        sub.add_argument(
            "--minimize",
            metavar="COST",
            help="such as '40 * servers + wall', or an output's name, which needs no limit",
        )
        sub.add_argument(
            "--confirm", type=float, help="the share of the budget that tests the pick; default: 0.4"
        )
        sub.add_argument("--tolerance", type=float, help="stop once the expected error is below this")
        sub.add_argument("--round-size", type=int, help="calls in each of MSA's rounds")

    settings(init := command("init", "start a study"), new=True)
    init.add_argument("--initial-sites", type=int, help="default: 10 for each input")
    init.add_argument("--initial-replicates", type=int, help="default: up to 10")
    init.add_argument("--seed", type=int, default=0)
    init.set_defaults(side="above", scheme="MSA", model="auto")

    ask = command("ask", "print the calls to make, as CSV")
    ask.add_argument("--seeds", action="store_true", help="add a column with a seed for each call")
    ask.add_argument("--budget", type=float, help="first raise the budget to this")
    ask.add_argument("--count", type=int, help="this many calls that no ask has given yet")
    tell = command("tell", "record the outputs in a table", table=True)
    tell.add_argument(
        "--correct", action="store_true", help="replace the outputs that differ from those told"
    )
    tell.add_argument(
        "--where", action="append", metavar="CONDITION", help="only these rows count; 'state == COMPLETE'"
    )
    tell.add_argument(
        "--run", metavar="COLUMN", help="rows that share this and their inputs are one call, with their mean"
    )
    tell.add_argument("--last", action="store_true", help="with --run, a call's output is its last row's")
    tell.add_argument(
        "--as-is",
        action="store_true",
        help="every row is one finished, independent call, whatever else the log shows",
    )
    settings(command("revise", "change a study's settings, and keep its outputs"), new=False)
    command("export", "print every call with its outputs, as CSV")
    command("status", "say how a study stands").add_argument("--json", action="store_true", help="print JSON")
    command("predict", "classify the points in a table, as CSV", table=True)

    report = commands.add_parser("report", help="write report.html and summary.csv")
    report.add_argument("path", type=Path, help="a sweep's folder, a run's folder or a journal")
    report.add_argument(
        "--baseline",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="the setting that differences are taken from; repeat it for more keys (default: the best)",
    )
    report.add_argument(
        "--target-error",
        type=float,
        metavar="RATE",
        help="for the share of runs that reach it, over several problems (default: each one's median)",
    )
    report.add_argument(
        "--paper",
        type=Path,
        metavar="DIR",
        help="also write each figure as a PDF, and each table as LaTeX and CSV",
    )
    return parser


def _joined(words: Sequence[str]) -> list[str]:
    """Attach their values to these flags, or argparse takes `-1e-3` or `-load` for an option."""
    rest = iter(words)
    return [f"{word}={next(rest, '')}" if word in ("--threshold", "--minimize") else word for word in rest]


@seldom_collecting()
def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    print_in_utf8()
    arguments = _parser().parse_args(_joined(sys.argv[1:] if argv is None else argv))
    module = import_module(
        "adabatch.cli.report" if arguments.command == "report" else "adabatch.cli.commands"
    )
    from adabatch.simulators import SimulatorError

    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print("warning:", message, file=sys.stderr)
            getattr(module, arguments.command)(arguments)
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has had enough; Python would complain again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, TypeError, OSError, SimulatorError) as error:
        return fail(error)
    return 0
