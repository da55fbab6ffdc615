"""The generated headers, which hold nothing but sizes and numbers, and the change of the prefix."""

import re
from collections.abc import Iterable, Mapping
from importlib import resources

import numpy as np

from ....control import EmbeddedControl
from ....control.embedded.design import LARGEST
from ....scene.base import checks
from ....scene.base.checks import Array

_PER_LINE = 6  # numbers
_LONGEST_LABEL = 80  # characters
_LONGEST_PREFIX = 20  # C99 promises 31 significant characters in an external name, and "_selftest" follows
_UNSAFE_IN_COMMENT = re.compile(r"[^A-Za-z0-9 .,:;()\[\]+=_'%&<>#@!-]")


def shipped(name: str) -> str:
    """A file of the algorithm's C source."""
    return (resources.files("quietzone.control.embedded") / "c" / name).read_text(encoding="utf-8")


def checked_prefix(prefix: str) -> str:
    """Without a last underscore."""
    checks.instance("prefix", prefix, str, 'text such as "anc"')
    stem = prefix.removesuffix("_")
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)*", stem) or len(stem) > _LONGEST_PREFIX:
        raise ValueError(
            f"prefix is {checks.brief(prefix)}, which cannot begin a name in C; "
            f"give a letter and then letters, digits or single underscores, {_LONGEST_PREFIX} at most"
        )
    return stem


def with_prefix(files: Mapping[str, str], prefix: str) -> dict[str, str]:
    """The `files` with that prefix in place of qz_ and QZ_."""
    names = {name for text in files.values() for name in re.findall(r"\b[A-Za-z]\w*_\w+", text)}
    renamed = {name: (prefix if name[0] == "q" else prefix.upper()) + name[2:] for name in names if _is_own(name)}
    if taken := sorted((names - set(renamed)) & set(renamed.values())):
        raise ValueError(f"with the prefix {prefix!r}, {taken[0]} would name two things; give another")
    return {file: re.sub(r"\b(qz|QZ)_\w+", lambda name: renamed[name[0]], text) for file, text in files.items()}


def _is_own(name: str) -> bool:
    return name.startswith(("qz_", "QZ_"))


def comment_text(label: str) -> str:
    """Any other character is spelt by its code, so that nothing can end a comment, or form a trigraph."""
    shortened = label if len(label) <= _LONGEST_LABEL else label[:_LONGEST_LABEL] + "..."
    return _UNSAFE_IN_COMMENT.sub(lambda letter: f"<U+{ord(letter[0]):04X}>", shortened)


def design_header(controller: EmbeddedControl) -> str:
    design = controller.design
    rate = design.sample_rate
    taps = design.lengths
    interface = {
        "REFERENCES": design.sensors,
        "LOUDSPEAKERS": design.loudspeakers,
        "MICROPHONES": design.microphones,
        "SAMPLE_RATE": int(rate) if rate.is_integer() else rate,
        "LATENCY_SAMPLES": design.latency_samples,
    }
    sizes = {
        "INPUTS": design.filter.shape[1],
        "TAPS": taps["filter"],
        "FEEDBACK_TAPS": taps["feedback"],
        "FEEDBACK_DELAY": design.feedback_delay,
        "HAS_INTERNAL_MODEL": int(design.internal_model is not None),
        "INTERNAL_MODEL": design.internal_model or 0,
        "ADAPTS": int(design.adapts),
        "ADAPTIVE_TAPS": design.adaptive_taps,
        "WHITENING_TAPS": taps["whitening"],
        "GRADIENT_TAPS": taps["gradient"],
        "GRADIENT_DELAY": design.gradient_delay,
        "CORRECTION_HISTORY": design.correction_history,
        "HAS_POWER_LIMIT": int(controller.power_limit is not None),
    }
    parameters = {name.upper(): value for name, value in controller._parameters()._asdict().items()}
    parameters["POWER_LIMIT"] = min(controller.power_limit or LARGEST**2, LARGEST**2)
    return "\n".join(
        [
            "#ifndef QZ_QUIETZONE_DESIGN_H",
            "#define QZ_QUIETZONE_DESIGN_H\n",
            "#include <stdint.h>\n",
            "/* What the firmware must provide. The rate is in Hz. */",
            *macros("QZ", interface),
            "\n/* The sizes of the filters, which the coefficients depend on. */",
            *macros("QZ", sizes),
            "\n/* The parameters of the adaptation and of the supervisor. */",
            *macros("QZ", parameters),
            "\n#endif\n",
        ]
    )


def coefficients_header(controller: EmbeddedControl) -> str:
    design = controller.design
    filters = {
        "control_filter": design.filter,
        "feedback_filter": design.feedback,
        "whitening_filter": design.whitening,
        "equalizing_filter": design.equalizer,
        "gradient_filter": design.gradient,
    }
    limits = np.minimum(design.peak_limits or [LARGEST] * design.loudspeakers, LARGEST)
    rounded = limits.astype(np.float32)
    arrays = [float_array("peak_limits", np.where(rounded > limits, np.nextafter(rounded, np.float32(0)), rounded))]
    arrays += [float_array(name, taps.swapaxes(1, 2)) for name, taps in filters.items() if taps is not None]
    return "/* Only quietzone.c includes this. Each filter is [output][tap][input]. */\n\n" + "\n".join(arrays)


def macros(prefix: str, values: Mapping[str, float]) -> list[str]:
    return [
        f"#define {prefix}_{name} {value if isinstance(value, int) else _literal(value)}"
        for name, value in values.items()
    ]


def float_array(name: str, values: Array) -> str:
    return _array(f"float {name}", map(_literal, np.ravel(values)), values.size, _PER_LINE)


def short_array(name: str, values: Array) -> str:
    return _array(f"int16_t {name}", map(str, np.ravel(values).tolist()), values.size, 2 * _PER_LINE)


def _array(declaration: str, literals: Iterable[str], count: int, per_line: int) -> str:
    texts = list(literals)
    lines = ("    " + ", ".join(texts[first : first + per_line]) + ",\n" for first in range(0, count, per_line))
    return f"static const {declaration}[{count}] = {{\n{''.join(lines)}}};\n"


def _literal(value: float) -> str:
    """The shortest that gives this number in single precision, within the range of its normal numbers."""
    limits = np.finfo(np.float32)
    single = np.float32(0 if abs(value) < limits.tiny else np.clip(value, limits.min, limits.max))
    return f"{single!s}f"
