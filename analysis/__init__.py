"""Running and reading experiments: evaluate, save, load, summarise and plot."""

from ..scene.base.signatures import shorten_signatures as _shorten_signatures
from . import plot
from .broadband.coherence import multiple_coherence
from .broadband.evaluation import evaluate_broadband, sweep_broadband
from .broadband.ranking import rank_references
from .budget.losses import loss_budget
from .budget.wording import describe_budget
from .diagnostics.calibration import calibrate
from .diagnostics.control_warnings import ControlWarning
from .diagnostics.effort_bound import bound_at_effort
from .diagnostics.observability import undetermined_share
from .export.auralization import write_audio
from .export.filters import export_filters
from .export.firmware.designing import embedded_controller
from .export.firmware.folder import export_c
from .placement.counts import sweep_counts, sweep_losses
from .placement.layouts import optimize_layout
from .reporting.html_report import write_report
from .reporting.summaries import summary
from .results.fields import pressure_field, quiet_zone_size
from .results.layout import DivergenceWarning
from .results.provenance import scene_of
from .results.storage import load, save
from .running.reruns import rerun
from .tonal.evaluation import evaluate, sweep

__all__ = [
    "ControlWarning",
    "DivergenceWarning",
    "bound_at_effort",
    "calibrate",
    "describe_budget",
    "embedded_controller",
    "evaluate",
    "evaluate_broadband",
    "export_c",
    "export_filters",
    "load",
    "loss_budget",
    "multiple_coherence",
    "optimize_layout",
    "plot",
    "pressure_field",
    "quiet_zone_size",
    "rank_references",
    "rerun",
    "save",
    "scene_of",
    "summary",
    "sweep",
    "sweep_broadband",
    "sweep_counts",
    "sweep_losses",
    "undetermined_share",
    "write_audio",
    "write_report",
]

_shorten_signatures(globals(), __all__)
