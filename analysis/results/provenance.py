"""Which experiment each part of a result came from.

xarray keeps the attributes of only the first of the results that it joins. So every run carries a digest of its
settings as data, `experiment_key`, and the settings of recent results can be looked up by it.
"""

import hashlib
import json
import threading
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...scene import Scene
from ...scene.base import checks
from ...scene.base.values import decode
from .layout import KEYS, SETTINGS, check_results, is_broadband, swept_parameters
from .variables import description

_REMEMBERED_BYTES = 256_000_000
_SENSORS = ("microphones", "reference_microphones", "references")  # the tonal bound does not depend on these
_BESIDE_CAUSAL_BOUND = ("trials", "interval", "damping", "max_rise_db", "solve_time")  # nor the causal one on these


class Provenance(NamedTuple):
    """An experiment as JSON. Result files store the names of these fields."""

    scene: str
    controllers: str
    settings: str

    @property
    def key(self) -> int:
        return _digest(*self)

    @property
    def is_weighted(self) -> bool:
        return json.loads(self.settings)["settings"].get("weighting") is not None

    @property
    def bound_key(self) -> int:
        """The same for experiments whose bounds agree, so that xarray can join those without a conflict."""
        stored = json.loads(self.settings, object_hook=_essentials)
        settings = stored["settings"]
        # `names` are the run's settings that the bound depends on, and `ignored` the scene's that it does not.
        if stored["type"] == "Experiment":
            ignored = ["path_estimate", *_SENSORS]
            names = []
            if '"Move"' in self.scene or '"RoomChange"' in self.scene:
                names.append("iterations")
            if '"perturbation": {' in self.scene:
                names.append("seed")
        else:
            ignored = ["path_estimate"]
            names = [name for name in settings if name not in _BESIDE_CAUSAL_BOUND]
        scene = json.loads(self.scene, object_hook=_essentials)["settings"]
        relevant = {name: value for name, value in scene.items() if name not in ignored}
        return _digest(json.dumps([relevant, [settings.get(name) for name in names]]))


def _essentials(stored: dict[str, Any]) -> dict[str, Any]:
    """Data is known by its checksum, wherever it lies."""
    places = ("path", "origin", "sweeps") if "checksum" in stored else ()
    return {name: value for name, value in stored.items() if value is not None and name not in places}


def _digest(*texts: str) -> int:
    # 40 bits stay exact as floats, and in a mean of equal ones.
    return int.from_bytes(hashlib.sha256("\0".join(texts).encode(errors="surrogatepass")).digest()[:5])


class _Recent:
    """Filed by content, so an entry is never out of date. The oldest go first."""

    def __init__(self) -> None:
        self._provenances: dict[int, Provenance] = {}
        self._size = 0
        self._lock = threading.Lock()

    def add(self, key: int, provenance: Provenance) -> None:
        with self._lock:
            replaced = self._provenances.pop(key, ())
            self._size += sum(map(len, provenance)) - sum(map(len, replaced))
            self._provenances[key] = provenance
            while self._size > _REMEMBERED_BYTES and len(self._provenances) > 1:
                oldest = self._provenances.pop(next(iter(self._provenances)))
                self._size -= sum(map(len, oldest))

    def get(self, key: int) -> Provenance | None:
        return self._provenances.get(key)


_recent = _Recent()


def remember(provenances: Mapping[int, Provenance]) -> None:
    for key, provenance in provenances.items():
        _recent.add(key, provenance)


def carried_provenances(results: xr.Dataset) -> dict[int, Provenance]:
    """Those that the Dataset itself holds: as attributes, or in a sweep as variables."""
    found = {provenance.key: provenance for provenance in set(_from_variables(results)) if provenance is not None}
    if all(isinstance(results.attrs.get(name), str) for name in SETTINGS):
        provenance = Provenance(*(results.attrs[name] for name in SETTINGS))
        found[int(results.attrs.get("experiment_key", provenance.key))] = provenance
    return found


def _from_variables(results: xr.Dataset) -> Iterator[Provenance | None]:
    if all(name in results for name in SETTINGS):
        columns = xr.broadcast(*(results[name] for name in SETTINGS))
        for texts in zip(*(column.values.flat for column in columns), strict=True):
            yield Provenance(*map(str, texts)) if all(isinstance(text, str) and text for text in texts) else None


def provenances_of(results: xr.Dataset) -> dict[int, Provenance | None]:
    """Of every part, in order of appearance. None stands for settings that are lost."""
    carried = carried_provenances(results)
    if "experiment_key" not in results:
        return dict(carried)
    keys = np.ravel(results["experiment_key"]).astype(float)
    distinct, first = np.unique(keys[np.isfinite(keys)].round().astype(np.int64), return_index=True)
    return {key: carried.get(key) or _recent.get(key) for key in distinct[first.argsort()].tolist()}


def known_provenances(results: xr.Dataset) -> dict[int, Provenance]:
    """`provenances_of`, which must all be there."""
    check_results(results)
    provenances = provenances_of(results)
    if not provenances:
        raise ValueError("results has lost its settings, or all of it is masked; give it as evaluate returned it")
    known = {key: provenance for key, provenance in provenances.items() if provenance is not None}
    if len(known) < len(provenances):
        raise ValueError(
            "the settings of a part of results are missing, as after arithmetic, a mean over different experiments, "
            "or to_netcdf of joined results; give the parts as they were, and write joined ones with save"
        )
    return known


def stored_json(results: xr.Dataset, name: str) -> Any:
    """One of `SETTINGS`, parsed. All parts of the results must agree on it."""
    texts = {getattr(provenance, name) for provenance in known_provenances(results).values()}
    if len(texts) > 1:
        if swept := [each for each in swept_parameters(results) if results.sizes[each] > 1]:
            raise ValueError(f"results is a sweep; choose one value first, with results.sel({swept[0]}=...)")
        raise ValueError(f"results joins experiments that differ in their {name}; choose one part first, with .sel")
    return json.loads(texts.pop())


def scene_of(results: xr.Dataset) -> Scene:
    """The scene that gave some results.

    Parameters
    ----------
    results
        Of a sweep or of joined results, choose a part with one scene first.

    Returns
    -------
    Scene
        Built from the stored settings.
    """
    return decoded_scene(stored_json(results, "scene"))


def decoded_scene(stored: Any) -> Scene:
    scene = decode(stored)
    checks.instance("the stored scene", scene, Scene, "a result that quietzone wrote")
    return scene


def with_keys(results: xr.Dataset) -> xr.Dataset:
    """The result of one experiment or of a sweep, with the keys of the settings that it carries."""
    if "settings" in results:
        points = xr.broadcast(*(results[name] for name in SETTINGS))[0]
        provenances = list(_from_variables(results))
    else:
        points = xr.DataArray(0)
        provenances = list(carried_provenances(results).values())
    if not provenances:
        return results
    keys = [
        (np.nan, np.nan) if provenance is None else (provenance.key, provenance.bound_key) for provenance in provenances
    ]
    remember({provenance.key: provenance for provenance in provenances if provenance is not None})
    own = ("trial",) if is_broadband(results) else ("frequency", "trial")
    is_by_method = any("method" in results[name].dims for name in ("bound", "causal_bound") if name in results)
    experiment_dims = ("method", *own)
    bound_dims = experiment_dims if is_by_method else own
    for index, (name, dims) in enumerate(zip(KEYS, [experiment_dims, bound_dims], strict=True)):
        sizes = dict(points.sizes) | {dim: results.sizes[dim] for dim in dims if dim in results.dims}
        values = xr.Variable(points.dims, np.array(keys)[:, index].reshape(points.shape)).set_dims(sizes)
        results = results.assign({name: (values.dims, values.values.copy(), description(name))})
    return results


def has_own_bound(results: xr.Dataset) -> xr.DataArray:
    """False for runs that were joined to another scene's bound, as `concat(compat="override")` does."""
    if "experiment_key" not in results or "bound_key" not in results:
        return xr.DataArray(True)
    keys = results["experiment_key"]
    bounds = results["bound_key"]
    provenances = provenances_of(results)
    wanted = {key: np.nan if provenance is None else provenance.bound_key for key, provenance in provenances.items()}
    own = keys.copy(data=np.vectorize(wanted.get, otypes=[float])(keys.values.round(), np.nan))
    # Without its settings, a run is known to have its bound only if no other experiment shares that.
    shared = [dim for dim in keys.dims if dim not in bounds.dims]
    is_alone = keys.min(shared) == keys.max(shared)
    return (own == bounds.round()) | keys.isnull() | (own.isnull() & is_alone)
