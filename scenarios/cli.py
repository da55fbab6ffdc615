"""The `quietzone` command."""

import argparse
import os
import re
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from . import commands
from .console import tolerant_output


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"quietzone: error: {message}; see '{self.prog} --help'\n")


class _Version(argparse.Action):
    """Unlike argparse's own, it looks the version up only when asked."""

    def __call__(self, parser: argparse.ArgumentParser, *arguments: object, **options: object) -> None:
        commands.show_version()
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="quietzone", description="Spatial active noise control experiments.", allow_abbrev=False)
    parser.add_argument("--traceback", action="store_true", help="show the full traceback of an error")
    parser.add_argument("--version", action=_Version, nargs=0, default=argparse.SUPPRESS, help="print the version")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, function: Any) -> argparse.ArgumentParser:
        added = subparsers.add_parser(name, help=function.__doc__, description=function.__doc__, allow_abbrev=False)
        added.set_defaults(function=function)
        return added

    command("list", commands.list_scenarios)

    run = command("run", commands.run)
    run.add_argument("scenario", metavar="NAME_OR_FILE.py")
    run.add_argument("--out", type=Path, default=Path("results"), metavar="DIR", help="default: results")
    cluster = run.add_mutually_exclusive_group()
    cluster.add_argument("--workers", type=int, metavar="N", help="run on N local Dask worker processes")
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at ADDRESS")

    copy = command("copy", commands.copy)
    copy.add_argument("scenario", metavar="NAME")
    copy.add_argument("file", type=Path, metavar="FILE.py")

    _add_sweep_options(command("sweeps", commands.sweeps))
    _add_assess_options(command("assess", commands.assess))

    show = command("show", commands.show)
    show.add_argument("file", type=Path, metavar="FILE.nc")
    show.add_argument("--csv", action="store_true", help="print the table as CSV")

    plot = command("plot", commands.plot)
    plot.add_argument("files", type=Path, nargs="+", metavar="FILE.nc")
    plot.add_argument("--out", type=Path, default=Path("results"), metavar="DIR", help="default: results")

    report = command("report", commands.report)
    report.add_argument("files", type=Path, nargs="+", metavar="FILE.nc")
    report.add_argument("--out", type=Path, default=Path("report.html"), metavar="FILE", help="default: report.html")

    rerun = command("rerun", commands.rerun)
    rerun.add_argument("file", type=Path, metavar="FILE.nc")
    _add_data_option(rerun)

    _add_export_options(command("export", commands.export))

    command("version", commands.show_version)
    return parser


def _add_data_option(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--data",
        type=Path,
        action="append",
        metavar="PATH",
        help="where the measurements or audio files are now; may be repeated",
    )


def _add_export_options(export: argparse.ArgumentParser) -> None:
    export.add_argument("file", type=Path, metavar="FILE.nc")
    export.add_argument("--out", type=Path, default=Path("firmware"), metavar="DIR", help="default: firmware")
    export.add_argument("--method", metavar="LABEL", help="needed if the result has several")
    export.add_argument("--trial", type=int, metavar="N", help="default: the first")
    export.add_argument("--prefix", metavar="NAME", help="of all names in the source; default: qz")
    export.add_argument("--fixed", action="store_true", help="leave the adaptation out, as adapts=False does")
    export.add_argument("--taps", type=int, metavar="N", help="of the designed filter; default: those of the run")
    export.add_argument("--adaptive-taps", type=int, metavar="N", help="default: as many as the designed filter")
    export.add_argument("--gradient-taps", type=int, metavar="N", help="default: as few as follow the cost")
    export.add_argument("--step-size", type=float, metavar="MU", help="default: 0.2")
    export.add_argument("--leakage", type=float, metavar="RHO", help="default: 0.001")
    _add_data_option(export)


def _add_sweep_options(sweeps: argparse.ArgumentParser) -> None:
    sweeps.add_argument("file", type=Path, metavar="FILE.wav")
    sweeps.add_argument("--loudspeakers", type=int, default=1, metavar="N", help="each gets a channel; default: 1")
    sweeps.add_argument("--loopback", action="store_true", help="add a last channel to wire straight to an input")
    sweeps.add_argument("--sample-rate", type=int, metavar="HZ", help="default: 48000")
    sweeps.add_argument("--low", type=float, metavar="HZ", help="default: 20")
    sweeps.add_argument("--high", type=float, metavar="HZ", help="default: 20000, or 0.45 of the sample rate")
    sweeps.add_argument("--duration", type=float, metavar="S", help="of one sweep; default: 4")
    sweeps.add_argument("--pause", type=float, metavar="S", help="longer than the reverberation; default: 1.5")
    sweeps.add_argument("--repeats", type=int, metavar="N", help="default: 2")
    sweeps.add_argument("--amplitude", type=float, metavar="X", help="of full scale; default: 0.5")


def _add_assess_options(assess: argparse.ArgumentParser) -> None:
    channels: dict[str, Any] = {"type": _channels, "metavar": "CHANNELS"}
    assess.epilog = "CHANNELS count from 0, as in 0-3,6."
    assess.add_argument("--out", type=Path, default=Path("results"), metavar="DIR", help="default: results")

    noise = assess.add_argument_group("the noise, recorded with control off")
    noise.add_argument(
        "noise", type=Path, nargs="+", metavar="NOISE.wav", help="files whose channels follow each other"
    )
    noise.add_argument("--references", default=[], help="the reference sensors; none means feedback", **channels)
    noise.add_argument("--microphones", required=True, help="the error microphones", **channels)
    noise.add_argument("--scored", default=[], help="microphones that stay out of the loop", **channels)
    noise.add_argument("--gain", type=float, default=1.0, metavar="PA", help="the pascals at full scale; default: 1")
    noise.add_argument("--start", type=float, default=0.0, metavar="S", help="the seconds to skip")
    noise.add_argument("--duration", type=float, metavar="S", help="default: all")

    paths = assess.add_argument_group("the secondary paths")
    paths.add_argument(
        "--takes",
        type=Path,
        nargs="+",
        required=True,
        metavar="TAKE.wav",
        help="one for each loudspeaker, or one for all",
    )
    paths.add_argument("--excitation", type=Path, required=True, metavar="SWEEPS.wav", help="what was played")
    paths.add_argument("--loopback", type=_channel, metavar="CHANNEL", help="of the takes")
    paths.add_argument("--take-channels", help="those of the error microphones, and then the scored", **channels)
    paths.add_argument("--loudspeakers", type=int, metavar="N", help="if one take holds a mono excitation N times")

    control = assess.add_argument_group("the controller")
    control.add_argument("--sample-rate", type=float, default=2000.0, metavar="HZ", help="default: 2000")
    control.add_argument("--taps", type=int, default=256, metavar="N", help="default: 256")
    control.add_argument(
        "--latency", type=float, default=0.002, metavar="S", help="converters included; default: 0.002"
    )
    control.add_argument("--weighting", choices=["A", "C"], help="minimise dB(A) or dB(C)")
    control.add_argument("--min-frequency", type=float, metavar="HZ", help="of the controlled band; default: 20")
    control.add_argument("--max-frequency", type=float, metavar="HZ", help="default and limit: 0.4 of the sample rate")
    control.add_argument("--step-size", type=float, metavar="MU", help="less averages for longer")
    control.add_argument("--damping", type=float, metavar="D", help="the paths' uncertainty; default: 0.001")
    control.add_argument("--max-rise-db", type=float, metavar="DB", help="how far any third octave may rise")


def _channels(text: str) -> list[int]:
    """Such as "0-3,6"."""
    channels: list[int] = []
    for part in text.split(","):
        first, dash, last = part.partition("-")
        span = range(_channel(first), _channel(last if dash else first) + 1)
        if not span:
            raise argparse.ArgumentTypeError(f"{part!r} runs backwards; list those channels with commas")
        channels += span
    return channels


def _channel(text: str) -> int:
    if not re.fullmatch(r" *[0-9]{1,4} *", text):
        raise argparse.ArgumentTypeError(f"{text!r} is no channel; count from 0, as in 0-3,6")
    return int(text)


def main(arguments: Sequence[str] | None = None) -> int:
    options = vars(_parser().parse_args(arguments))
    function = options.pop("function")
    with_traceback = options.pop("traceback")
    try:
        with warnings.catch_warnings(), tolerant_output():
            warnings.showwarning = _show_warning
            return function(**options) or 0
    except KeyboardInterrupt:
        print("quietzone: interrupted; the same command resumes a run", file=sys.stderr, flush=True)
        sys.stdout.flush()
        # A normal exit would wait for threads that are in the middle of a piece.
        os._exit(130)
    except Exception as error:
        if with_traceback:
            raise
        print(f"quietzone: error: {_one_line(error, options.get('scenario'))}", file=sys.stderr)
        return 1


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"quietzone: warning: {_plain(str(message))}", file=sys.stderr)


def _one_line(error: Exception, scenario: str | None) -> str:
    explained = isinstance(error, ValueError | TypeError | OSError | RuntimeError | ImportError)
    message = str(error) if explained else f"{type(error).__name__}: {error}"
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if scenario and Path(frame.filename) == Path(scenario)]
    if own:
        message = f"{scenario}, line {own[-1].lineno}: {message}"
    return _plain(message)


def _plain(text: str) -> str:
    """One line, in which text from a file cannot steer the terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in " ".join(text.split()))
