"""A folder of C source, which replaces nothing but an earlier export that nobody has edited."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import xarray as xr

from ....scene.base.files import FilePath, replacing
from ....scene.base.threads import one_blas_thread
from ...running.reruns import Data
from .c_text import checked_prefix, coefficients_header, comment_text, design_header, shipped, with_prefix
from .designing import controller_of
from .final_run import FinalRun
from .readme import readme
from .selftest import vectors_header

_MANIFEST = "quietzone.json"
_DESIGN = "quietzone_design.h"
_MOST_NAMED = 3  # files in an error


def export_c(
    results: xr.Dataset,
    folder: FilePath,
    *,
    method: str | None = None,
    trial: int | None = None,
    prefix: str = "qz",
    adapts: bool = True,
    taps: int | None = None,
    adaptive_taps: int | None = None,
    gradient_taps: int | None = None,
    step_size: float | None = None,
    leakage: float | None = None,
    data: Data | Sequence[Data] | None = None,
) -> list[Path]:
    """Write one method as a running controller in C99, with its budget and a self-test. It needs no compiler.

    The controller starts from the method's final filter, and goes on adapting on the method's own cost.
    `embedded_controller` gives the same algorithm in Python, and `CompiledControl` runs the C in any scene.

    Parameters
    ----------
    results
        From `evaluate_broadband`.
    folder
        It must be new or empty, or hold an earlier export whose files have not been edited.
    prefix
        Of all names in the C source. Macros have it in capitals.
    method, trial, adapts, taps, adaptive_taps, gradient_taps, step_size, leakage, data
        See `embedded_controller`.

    Returns
    -------
    list of pathlib.Path
        The files. quietzone.c is the one to compile, and README.md has the budget.
    """
    prefix = checked_prefix(prefix)
    folder = Path(folder).expanduser()
    earlier = _earlier_export(folder)
    run = FinalRun(results, method, trial, data)
    lengths = {"taps": taps, "adaptive_taps": adaptive_taps, "gradient_taps": gradient_taps}
    controller = controller_of(run, adapts=adapts, lengths=lengths, step_size=step_size, leakage=leakage)
    with one_blas_thread:
        vectors = vectors_header(run, controller)
    recording = run.experiment.scene.recorded_noise
    recording_gain = 1.0 if recording is None else recording.gain
    files = {
        "quietzone.h": shipped("quietzone.h"),
        "quietzone.c": shipped("quietzone.c"),
        _DESIGN: design_header(controller),
        "quietzone_coefficients.h": coefficients_header(controller),
        "selftest/selftest.c": shipped("selftest.c"),
        "selftest/vectors.h": vectors,
        "BOARDS.md": shipped("BOARDS.md"),
        "README.md": readme(
            controller, is_weighted=run.experiment.weighting is not None, recording_gain=recording_gain
        ),
    }
    files = with_prefix(files, prefix)
    # After the prefix, which must not change a label.
    files[_DESIGN] = f'/* The design of the method "{comment_text(run.label)}". */\n' + files[_DESIGN]
    contents = {name: text.encode() for name, text in files.items()}

    design = controller.design
    facts = {"method": run.label, "trial": run.trial, "prefix": prefix, "sample_rate": design.sample_rate}
    facts |= {"latency_samples": design.latency_samples, **design.budget, "reductions_db": design.reductions}
    facts["sha256"] = {name: hashlib.sha256(content).hexdigest() for name, content in contents.items()}
    contents[_MANIFEST] = (json.dumps(facts, indent=2) + "\n").encode()
    _refuse_other_files(folder, [name for name in contents if name not in earlier and (folder / name).exists()])
    return _written(folder, contents)


def _earlier_export(folder: Path) -> set[str]:
    """The files that may be replaced. Other files, such as those of a build, may lie beside an export."""
    if not folder.exists():
        return set()
    if not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file; give the name of a folder")
    try:
        checksums = dict(json.loads((folder / _MANIFEST).read_bytes())["sha256"])
    except (OSError, ValueError, LookupError, TypeError):
        # A file manager or version control may have left hidden files in a folder that looks empty.
        _refuse_other_files(folder, sorted(each.name for each in folder.iterdir() if not each.name.startswith(".")))
        return set()
    present = {
        str(each.relative_to(folder).as_posix()): each for each in (*folder.glob("*"), *folder.glob("selftest/*"))
    }
    for name, checksum in checksums.items():
        if name in present and hashlib.sha256(present[name].read_bytes()).hexdigest() != checksum:
            raise FileExistsError(f"{present[name]} has been edited since it was exported; give another folder")
    return {_MANIFEST, *checksums}


def _refuse_other_files(folder: Path, names: list[str]) -> None:
    if names:
        named = ", ".join(map(repr, names[:_MOST_NAMED])) + (" and more" if len(names) > _MOST_NAMED else "")
        raise FileExistsError(f"{folder} holds other work ({named}); give a new or an empty folder")


def _written(folder: Path, contents: Mapping[str, bytes]) -> list[Path]:
    """No file is replaced until all of them are whole."""
    with ExitStack() as stack:
        for name, content in contents.items():
            stack.enter_context(replacing(folder / name)).write_bytes(content)
    return [folder / name for name in contents]
