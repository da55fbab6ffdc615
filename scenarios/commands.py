"""What each command does. Each imports what it needs, so that `--help` and `list` answer at once."""

import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from . import catalogue

_REPRODUCED = 0.01  # in dB, in m, or as a share
_DIFFERENCE_UNITS = {  # dB for all others
    "effort": " of its largest value",
    "filter": " of its largest value",
    "source_position": " m",
    "diverged": "",
    "clipped": "",
    "noise_power": " Pa²",
    "leq_effort": " of its largest value",
    "leq_start": " s",
    "leq_end": " s",
}


def list_scenarios() -> None:
    """List the built-in scenarios."""
    scenarios = catalogue.built_in()
    for name, file in scenarios.items():
        print(f"{name:{max(map(len, scenarios))}}  {catalogue.headline(file)}")


def run(scenario: str, out: Path, workers: int | None, scheduler: str | None) -> None:
    """Run a scenario, and write its results and figures."""
    file = catalogue.find(scenario)
    _refuse_file_as_folder(out)
    module = catalogue.load_scenario(file)
    from .study import Study

    with _cluster(workers, scheduler) as client, Study(out, client=client) as study:
        module.run(study)


def copy(scenario: str, file: Path) -> None:
    """Copy a scenario to a file, to edit it."""
    source = catalogue.find(scenario).read_bytes()
    if file.exists():
        raise FileExistsError(f"{file} exists already; give a new name")
    file.write_bytes(source)
    print(f"Wrote {file}; edit it, then: quietzone run {file}")


def sweeps(file: Path, loudspeakers: int, **options: Any) -> None:
    """Write sweeps to play through the loudspeakers, and to record at the microphones."""
    from ..scene import write_sweeps

    if file.exists():
        raise FileExistsError(f"{file} exists already, and takes are of no use without it; give a new name")
    write_sweeps(file, sources=loudspeakers, **_given(options))
    print(f"Wrote {file}; play and record it, then see: quietzone assess --help")


def assess(out: Path, **options: Any) -> None:
    """From recorded sweeps and noise to a report: can control work, with which sensors, and what holds it back?"""
    from dataclasses import fields

    from . import assessment

    _refuse_file_as_folder(out)
    recordings = assessment.Recordings(**{each.name: options.pop(each.name) for each in fields(assessment.Recordings)})
    assessment.assess(recordings, _given(options), out)


def show(file: Path, csv: bool) -> None:
    """Print the summary table of a result."""
    from ..analysis import load
    from ..analysis.reporting.tables import summary_csv, summary_text

    results = load(file)
    print(summary_csv(results) if csv else summary_text(results) + "\n", end="")


def plot(files: list[Path], out: Path) -> None:
    """Draw the figures of a result, or compare several."""
    from ..analysis.plot.figures import save_figure, standard_figures
    from ..scene.base.files import check_writable

    check_writable(out / "layout.png")
    for name, _, axes in standard_figures(_load_named(files)):
        save_figure(axes, out / f"{name}.png")
        print(f"Wrote {out / name}.png")


def report(files: list[Path], out: Path) -> None:
    """Write one self-contained HTML page with the figures, the summary and the settings."""
    from ..analysis import write_report

    write_report(_load_named(files), out)
    print(f"Wrote {out}")


def rerun(file: Path, data: list[Path] | None) -> int:
    """Repeat a result from its file, and print the largest differences. The exit status says whether it repeats."""
    from .. import __version__
    from ..analysis import load
    from ..analysis.running import reruns
    from ..scene.base.notices import printable

    stored = load(file)
    writer = printable(stored.attrs.get("quietzone_version", "of an unknown version"))
    print(f"Written by quietzone {writer}, repeated by {__version__}", flush=True)
    differences = reruns.largest_differences(stored, reruns.rerun(stored, data=data, progress=sys.stderr.isatty()))
    for name, difference in differences.items():
        print(f"Largest difference in {name}: {difference:.3g}{_DIFFERENCE_UNITS.get(name, ' dB')}")
    if max(differences.values()) <= _REPRODUCED:
        return 0
    other = "" if writer == __version__ else "; another version wrote it, whose defaults or numbers may differ"
    print(f"quietzone: error: {printable(file)} was not reproduced{other}", file=sys.stderr)
    return 1


def export(file: Path, out: Path, fixed: bool, **options: Any) -> None:
    """Write one method of a broadband result as a running controller in C, and print its budget."""
    from ..analysis import export_c, load
    from ..analysis.export.firmware.readme import budget_in

    export_c(load(file), out, adapts=not fixed, **_given(options))
    print(budget_in((out.expanduser() / "README.md").read_text(encoding="utf-8")))
    print(f"Wrote {out}; its README.md says how to use it")


def show_version() -> None:
    """Print the version."""
    from .. import __version__

    print(f"quietzone {__version__}")


def _refuse_file_as_folder(out: Path) -> None:
    if out.exists() and not out.is_dir():
        raise NotADirectoryError(f"--out is {out}, which is a file; give a folder")


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _load_named(files: list[Path]) -> dict[str, Any]:
    """Results by file name; by folder and name where names repeat; numbered where those do too."""
    from ..analysis import load

    names = [file.stem for file in files]
    if len(set(names)) < len(files):
        names = [f"{file.resolve().parent.name}-{file.stem}" for file in files]
    if len(set(names)) < len(files):
        names = [f"{number}-{name}" for number, name in enumerate(names, start=1)]
    return {name: load(file) for name, file in zip(names, files, strict=True)}


@contextmanager
def _cluster(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    if workers is None and scheduler is None:
        yield None
        return
    from ..scene.base import checks

    distributed = checks.optional_module("distributed", extra="dask", purpose="--workers or --scheduler")
    if scheduler is not None:
        with distributed.Client(scheduler, timeout=10) as client:
            yield client
        return
    count = checks.whole_number("--workers", workers, at_most=1024)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with ExitStack() as stack:
        with _interrupts_held():
            cluster = stack.enter_context(distributed.LocalCluster(n_workers=count, **options))
            client = stack.enter_context(distributed.Client(cluster))
        yield client


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Ctrl-C reaches every process of a terminal. Those started here never see it, and this one sees it afterwards."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # its start would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
