"""The look that all figures share. It gives way to the user's rcParams, and never changes them.

matplotlib is imported late throughout: it is slow to load, and workers never draw.
"""

import colorsys
import io
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colour-blind safe palette, without its faint yellow.
BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
_COLORS: tuple[str, ...] = (BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY, "#666666")
_COLORS += ("#332288", "#999933", "#882255", "#117733", "#8C510A")  # the first four from Paul Tol's muted scheme
_DASHES = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "osD^vP<>X"

PLAIN_LINE: dict[str, Any] = {"linestyle": "-", "marker": ""}  # for outlines, whatever the user's curves look like
FIGURE_SIZE = (7.5, 4.6)  # inches
# A change to any rcParam that starts so shows that the user has a style of their own.
_STYLE_SETTINGS = ("axes.", "font.", "legend.", "lines.", "xtick.", "ytick.", "figure.figsize")


def _settings() -> tuple[Any, Any]:
    """The rcParams as they are, and as matplotlib ships them."""
    import matplotlib

    return matplotlib.rcParams, matplotlib.rcParamsDefault


def is_set(name: str) -> bool:
    """Whether the user has changed this rcParam."""
    current, default = _settings()
    return bool(current[name] != default[name])


def setting(name: str, otherwise: Any = None) -> Any:
    """An rcParam, or `otherwise` if there is one and the user has not changed it."""
    return _settings()[0][name] if otherwise is None or is_set(name) else otherwise


def scaled(name: str, size: float) -> float:
    """A size that suits matplotlib's default for this rcParam, in proportion to the user's."""
    current, default = _settings()
    return float(size * current[name] / default[name])


def line_width(points: float) -> float:
    return scaled("lines.linewidth", points)


def marker_area(square_points: float) -> float:
    return square_points * scaled("lines.markersize", 1) ** 2


def ink(strength: float = 1) -> tuple[float, ...]:
    """The colour of text, faded towards the background, so that it shows on a dark one too."""
    from matplotlib.colors import to_rgb

    background = setting("axes.facecolor")
    pairs = zip(to_rgb(setting("text.color")), to_rgb("white" if background == "none" else background), strict=True)
    return tuple(strength * text + (1 - strength) * ground for text, ground in pairs)


def bound_style() -> dict[str, Any]:
    return {"color": ink(), "linestyle": ":", "marker": ""}


def method_style(index: int, *, has_markers: bool = False) -> dict[str, Any]:
    """Colour, dashes and markers all differ, so that lines can be told apart in grey too."""
    look = {
        "color": _COLORS[index] if index < len(_COLORS) else _further_color(index),
        "linestyle": setting("lines.linestyle", _DASHES[index % len(_DASHES)]),
    }
    if has_markers:
        look["marker"] = setting("lines.marker", _MARKERS[index % len(_MARKERS)])
        look["markersize"] = setting("lines.markersize", 4)
    return look | _cycled(index)


def cycled_color(index: int, otherwise: str) -> Any:
    return _cycled(index).get("color", otherwise)


def _cycled(index: int) -> dict[str, Any]:
    """What the user's own cycle of colours and other properties gives to this line."""
    cycle = list(setting("axes.prop_cycle")) if is_set("axes.prop_cycle") else [{}]
    return dict(cycle[index % len(cycle)])


def _further_color(index: int) -> str:
    """Steps of the golden angle never come back to a hue."""
    channels = colorsys.hls_to_rgb(index * 0.381966 % 1, 0.3 + 0.12 * (index % 3), 0.75)
    return "#" + "".join(f"{round(255 * each):02X}" for each in channels)


def has_own_style() -> bool:
    return any(is_set(name) for name in _settings()[1] if name.startswith(_STYLE_SETTINGS))


def add_grid(ax: "Axes", axis: Literal["both", "x", "y"] = "both") -> None:
    """`axes.grid = False` is matplotlib's default and cannot be seen as a choice, so any own style decides the grid."""
    if not has_own_style():
        ax.grid(axis=axis, alpha=setting("grid.alpha", 0.3))


def figure_size(otherwise: tuple[float, float] = FIGURE_SIZE) -> tuple[float, float]:
    width, height = setting("figure.figsize", otherwise)
    return width, height


def new_axes(
    columns: int = 1, *, rows: int = 1, size: tuple[float, float] | None = None, is_map: bool = False, **sharing: Any
) -> Any:
    import matplotlib.pyplot as plt

    layout = "compressed" if is_map else "constrained"
    return plt.subplots(rows, columns, figsize=size or figure_size(), layout=layout, **sharing)[1]


def frequency_axis(ax: "Axes", low: float, high: float) -> None:
    """Logarithmic, with ticks at plain numbers."""
    from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

    ax.set(xscale="log", xlim=(low, high))
    steps = (1, 2, 5) if high > 12 * low else (1, 1.5, 2, 3, 5, 7)
    ax.xaxis.set_major_locator(LogLocator(subs=steps, numticks=100) if high > 3 * low else MaxNLocator(6))
    ax.xaxis.set_major_formatter(FuncFormatter(frequency_text))
    ax.xaxis.set_minor_formatter(NullFormatter())


def frequency_text(frequency: float, _position: int | None = None) -> str:
    return f"{frequency:g}" if frequency < 1e3 else f"{frequency / 1e3:g}k"


def png_bytes(figure: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=setting("savefig.dpi", 130))
    return buffer.getvalue()
