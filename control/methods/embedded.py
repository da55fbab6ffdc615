"""The controller that is exported as C: in its Python form, and as the compiled code itself."""

from dataclasses import KW_ONLY
from pathlib import Path
from typing import Any, ClassVar, Self

from ...scene.base import checks
from ...scene.base.files import FilePath
from ...scene.base.hooks import keeps_contract
from ...scene.base.known_data import KnownData
from ...scene.base.values import immutable
from ..broadband.broadband_filter import BroadbandFilter
from ..controller import Controller
from ..embedded.algorithm import EmbeddedAlgorithm
from ..embedded.compiled import CompiledProcessor, Sources
from ..embedded.design import EmbeddedDesign
from ..embedded.in_the_loop import ProcessorInTheLoop, check_rig
from ..embedded.parameters import Parameters, parameters_of
from ..interpolation.weights import ScaledEpsilon
from ..knowledge.broadband import BroadbandKnowledge
from ..knowledge.tonal import Knowledge
from ..tonal.adaptive_filter import AdaptiveFilter


@immutable
class ProcessorControl(Controller):
    """Base of the controllers that were designed beforehand, and run sample by sample."""

    is_tonal: ClassVar[bool] = False

    _: KW_ONLY
    adapts: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        name = type(self).__name__
        checks.instance("adapts", self.adapts, bool, "True or False")
        for setting in self.cost_settings:
            if getattr(self, setting):
                raise ValueError(f"{name} has its cost built in; give {setting} to the method that it is designed from")
        for setting in ("path_modelling", "tracking"):
            if getattr(self, setting) is not None:
                raise ValueError(f"{setting} has no C form, so {name} cannot have it; leave it out")
        if not isinstance(self.epsilon, ScaledEpsilon):
            raise ValueError(f"{name} takes epsilon from its design; leave it out")

    @keeps_contract
    def prepare(self, knowledge: Knowledge) -> AdaptiveFilter:
        raise ValueError(f"{type(self).__name__} runs in the time domain; use evaluate_broadband")


@immutable
class EmbeddedControl(ProcessorControl):
    """The algorithm that `export_c` writes, in Python: filtered-error NLMS around a designed filter.

    `embedded_controller` makes one from a result. It runs in any scene with the same numbers of channels, and knows
    nothing of that scene but its signals.

    Parameters
    ----------
    design
        Its filters, as an `EmbeddedDesign`.
    step_size
        μ, between 0 and 2. A larger one follows a change sooner, and is more disturbed by other sound.
    leakage
        ρ, from 0 to 1. It pulls towards the designed filter, and leaves about that share of a change uncorrected.
    adapts
        Without it, the filter stays as it was designed.
    power_limit
        See `Controller`.
    epsilon, effort_penalty, radiation_penalty, path_modelling, tracking
        Leave them out. The design holds the cost.

    References
    ----------
    A. P. Berkhoff and G. Nijsse, "A rapidly converging filtered-error algorithm for multichannel active noise control",
    Int. J. Adapt. Control Signal Process. 21(7), 556-569, 2007.
    """

    design: EmbeddedDesign
    _: KW_ONLY
    step_size: float = 0.2
    leakage: float = 1e-3

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.instance("design", self.design, EmbeddedDesign, "embedded_controller(results).design")
        self._store(leakage=checks.number("leakage", self.leakage, at_least=0, at_most=1))
        if self.adapts and not self.design.adapts:
            raise ValueError("this design has no filters for adaptation; give adapts=False, or design it with them")

    def _parameters(self) -> Parameters:
        return parameters_of(self.design, step_size=self.step_size, leakage=self.leakage)

    @keeps_contract
    def prepare_broadband(self, knowledge: BroadbandKnowledge) -> BroadbandFilter:
        design = self.design
        counts = design.sensors, design.loudspeakers, design.microphones
        check_rig(knowledge, type(self).__name__, counts, design.sample_rate, design.latency_samples)
        algorithm = EmbeddedAlgorithm(design, self._parameters(), self.power_limit)
        work = design.budget["multiply_accumulates" if self.adapts else "output_multiply_accumulates"]
        return ProcessorInTheLoop(knowledge, algorithm, adapts=self.adapts, multiply_accumulates=work)


# Only source that a user has named in this process is ever compiled, and none that a result names.
_named_sources: KnownData[Sources] = KnownData()


@immutable
class CompiledControl(ProcessorControl):
    """The C code that `export_c` wrote, perhaps edited, as a controller for `evaluate_broadband`.

    quietzone.c and the headers beside it are read now, and compiled when a run starts. The code runs inside Python, so
    a crash in it ends the program. It must keep all of its state in the controller's struct.

    Parameters
    ----------
    folder
        Of the export.
    adapts
        Without it, `qz_monitor` is called in place of `qz_adapt`.
    step_size, epsilon, effort_penalty, radiation_penalty, power_limit, path_modelling, tracking
        Leave them out. The source holds all settings.
    """

    folder: FilePath

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.step_size != type(self).step_size or self.power_limit is not None:
            raise ValueError("the C source holds step_size and power_limit; export it again with them, or edit it")
        folder = Path(self.folder).expanduser()
        sources = Sources(folder)
        _named_sources.add(sources.checksum, sources, sources.size)
        self._store(folder=str(folder), _sources=sources, _checksum=sources.checksum)

    def _settings(self) -> dict[str, Any]:
        return {"folder": self.folder, "adapts": self.adapts, "source": {"checksum": vars(self)["_checksum"]}}

    def _shown(self) -> list[str]:
        return [f"folder={self.folder!r}", f"adapts={self.adapts}"]

    @classmethod
    def _from_settings(cls, *, folder: str, adapts: bool, source: dict[str, str]) -> Self:
        """It reads no file."""
        stored = object.__new__(cls)
        checksum = str(source["checksum"])
        stored._store(folder=str(folder), adapts=bool(adapts), _checksum=checksum)
        stored._store(_sources=_named_sources.get(checksum))
        return stored

    @keeps_contract
    def prepare_broadband(self, knowledge: BroadbandKnowledge) -> BroadbandFilter:
        sources = vars(self)["_sources"] or _named_sources.get(vars(self)["_checksum"])
        if sources is None:
            raise ValueError(
                f"the settings name C code in {self.folder!r}, but code is never run on a file's word; "
                "if you trust it, first call CompiledControl on its folder, with the source as it was in the run"
            )
        processor = CompiledProcessor(sources)
        sizes = processor.sizes
        counts = sizes.sensors, sizes.loudspeakers, sizes.microphones
        check_rig(knowledge, f"the code in {self.folder}", counts, sizes.sample_rate, sizes.latency_samples)
        return ProcessorInTheLoop(knowledge, processor, adapts=self.adapts)
