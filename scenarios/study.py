"""What a scenario's `run` function works with."""

import shutil
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, Self

import xarray as xr
from filelock import FileLock, Timeout

from .. import analysis
from ..analysis.plot.figures import save_figure
from ..analysis.reporting.tables import summary_text
from ..analysis.results.provenance import provenances_of
from ..analysis.running.reruns import largest_differences
from ..scene.base.checks import Array
from ..scene.base.files import check_writable
from ..scene.base.signatures import shorten_signatures as _shorten_signatures
from .console import tolerant_output

if TYPE_CHECKING:
    from distributed import Client
    from matplotlib.axes import Axes

__all__ = ["Study"]


Arguments = ParamSpec("Arguments")


def _saving(
    function: Callable[Arguments, xr.Dataset],
) -> "Callable[Concatenate[Study, str, Arguments], xr.Dataset]":
    def method(self: "Study", name: str, *arguments: Arguments.args, **options: Arguments.kwargs) -> xr.Dataset:
        return self._run(name, function, arguments, options)

    method.__doc__ = f"`{function.__name__}`, saved as NAME.nc, with its summary printed."
    return method


class Study:
    """Runs experiments into one folder, with a progress bar, checkpoints and the chosen cluster.

    Each method takes a name for the output file, and then the arguments of the function of the same name.

    Parameters
    ----------
    folder
        Where results and figures go.
    client
        A `dask.distributed.Client` to run on.
    """

    def __init__(self, folder: Path, *, client: "Client | None" = None) -> None:
        self.folder = folder
        self._client = client
        self._locks = ExitStack()
        self._checkpoints: dict[str, Path] = {}

    evaluate = _saving(analysis.evaluate)
    evaluate_broadband = _saving(analysis.evaluate_broadband)
    sweep = _saving(analysis.sweep)
    sweep_broadband = _saving(analysis.sweep_broadband)

    def figure(self, name: str, axes: "Axes | Sequence[Axes] | Array") -> None:
        """Save the figure that holds `axes` as NAME.png."""
        path = self.folder / f"{_checked_name(name)}.png"
        save_figure(axes, path)
        print(f"Wrote {path}")

    def _run(self, name: str, function: Callable[..., xr.Dataset], arguments: Any, options: Any) -> xr.Dataset:
        path = self.folder / f"{_checked_name(name)}.nc"
        if name in self._checkpoints:
            raise ValueError(f"the scenario uses the name {name!r} twice; give each result its own")
        try:
            self._locks.enter_context(FileLock(self.folder / f".{name}.lock", timeout=0))
        except Timeout:
            raise RuntimeError(f"another run is writing {path}; wait for it, or give another --out") from None
        check_writable(path)
        checkpoint = self._checkpoints[name] = self.folder / f".{name}.pieces"
        results = function(*arguments, **{"progress": True, "checkpoint": checkpoint, "client": self._client} | options)
        _keep_if_different(path, results)
        analysis.save(results, path)
        print(f"Wrote {path}\n{summary_text(results)}\n", flush=True)
        return results

    def __enter__(self) -> Self:
        self.folder.mkdir(parents=True, exist_ok=True)
        self._locks.enter_context(tolerant_output())
        return self

    def __exit__(self, failure: type[BaseException] | None, *details: object) -> None:
        with self._locks:
            if failure is not None:
                return  # pieces stay until the whole scenario is done, so that a resumed run repeats nothing
            for name, checkpoint in self._checkpoints.items():
                shutil.rmtree(checkpoint, ignore_errors=True)
                for abandoned in self.folder.glob(f".{name}.{'?' * 12}.partial.nc"):
                    with suppress(OSError):
                        abandoned.unlink()


def _keep_if_different(path: Path, results: xr.Dataset) -> None:
    """An earlier file is overwritten only by the same settings and numbers."""
    if not path.exists():
        return
    with suppress(ValueError):
        earlier = analysis.load(path)
        is_same = provenances_of(earlier).keys() == provenances_of(results).keys() and set(earlier) == set(results)
        if is_same and earlier.sizes == results.sizes and max(largest_differences(earlier, results).values()) < 1e-6:
            return
    names = (path.with_suffix(f".earlier-{number}.nc") for number in count(1))
    kept = next(each for each in names if not each.exists())
    path.rename(kept)
    print(f"Kept the earlier, different {path.name} as {kept}")


def _checked_name(name: str) -> str:
    if not isinstance(name, str) or not name or Path(name).name != name:
        raise ValueError(f"the output name is {name!r}; give a plain file name such as 'paper', as first argument")
    return name


_shorten_signatures(globals(), __all__)
