"""A controller as one C99 header."""

import hashlib
import os
import re
import string
import textwrap

import numpy as np

from .._design.result import Design, as_design
from .._systems.feedback import takes_error
from .._tracing.settings import entry_point
from .._version import __version__
from .._warnings import warn
from .stored_form import stored_form
from .writing import check_writable, replacing

_MAX_ORDER = 1_000

_HEADER = string.Template("""\
/* A controller designed with spajax $version. Call ${name}_init once, and then
 * ${name}_step every $dt time units, with the $signal as its input.
 * Apply the output as it is, with no minus sign.$advice
 */
#if defined(SPAJAX_${upper}_ID) && SPAJAX_${upper}_ID != $identity
#error "Two different controllers are named $name. Export one with another name."
#elif !defined(SPAJAX_${name}_INCLUDED)
#define SPAJAX_${name}_INCLUDED
#define SPAJAX_${upper}_ID $identity

#include <float.h>
#if ${limits}_MANT_DIG < $digits
#error "$name needs a $real of $bits bits. Export it with a precision that this target has."
#endif

#define ${upper}_STATES $states
#define ${upper}_INPUTS $inputs
#define ${upper}_OUTPUTS $outputs
#define ${upper}_DT $dt_literal

typedef struct {
    $real x[$slots];
} ${name}_state;

/* [A - I, B; C, D]. Storing the state's change keeps the digits of slow poles. */
static const $real ${name}_matrix[$rows][$columns] = {
$matrix
};

static inline void ${name}_init(${name}_state *state)
{
    for (int i = 0; i < $slots; ++i)
        state->x[i] = 0;
}

static inline void ${name}_step(${name}_state *state, const $real *input, $real *output)
{
    $real sums[$rows];
    for (int i = 0; i < $rows; ++i) {
        sums[i] = 0;
        for (int j = 0; j < ${upper}_STATES; ++j)
            sums[i] += ${name}_matrix[i][j] * state->x[j];
        for (int j = 0; j < ${upper}_INPUTS; ++j)
            sums[i] += ${name}_matrix[i][${upper}_STATES + j] * input[j];
    }
    for (int i = 0; i < ${upper}_STATES; ++i)
        state->x[i] += sums[i];
    for (int i = 0; i < ${upper}_OUTPUTS; ++i)
        output[i] = sums[${upper}_STATES + i];
}
$anti_windup
#endif
""")

_ADVICE = """
 *
 * If the actuator can saturate, call ${name}_applied after each step."""

_ANTI_WINDUP = string.Template("""
/* The gain of an observer of the controller's state, from its output. */
static const $real ${name}_anti_windup[$slots][${upper}_OUTPUTS] = {
$gain
};

/* Anti-windup. Takes the output of the last step, and what was applied in its place. */
static inline void ${name}_applied(${name}_state *state, const $real *output, const $real *applied)
{
    for (int i = 0; i < ${upper}_STATES; ++i)
        for (int j = 0; j < ${upper}_OUTPUTS; ++j)
            state->x[i] += ${name}_anti_windup[i][j] * (applied[j] - output[j]);
}
""")


@entry_point
def export_c(
    design: Design,
    path: str | os.PathLike[str],
    *,
    name: str = "controller",
    precision: str = "double",
) -> None:
    """Writes the controller as a C header, with functions `name`_init and `name`_step.

    A third, `name`_applied, gives it the observer of `with_anti_windup`, if one was found.

    It is in balanced form, less any idle states, if that leaves the loop as it is. Warns if
    rounding to `precision` makes the loop unstable, or changes its response by more than 0.1%.

    Args:
        design: One design with a working controller.
        path: The header to write.
        name: The prefix of the names in C.
        precision: "double" or "float".

    Example:
        >>> design = spajax.design(spajax.Plant(0.5, 1), [0.1, 0.2])
        >>> spajax.export_c(design, "axis.h", name="axis")
        >>> "axis_step" in pathlib.Path("axis.h").read_text()
        True
    """
    design = as_design(design)
    if not design._dt:
        raise ValueError(
            "design is continuous, and C code runs in samples. Export spajax.sample(design, dt)."
        )
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,47}", name):
        raise ValueError(
            f"name is {name!r}, which is not a C identifier. Use at most 48 ASCII letters, digits "
            "and underscores, starting with a letter."
        )
    if precision not in ("float", "double"):
        raise ValueError(f'precision is {precision!r}. Pass "float" or "double".')
    check_writable(path)
    controller = design.controller
    if controller.order > _MAX_ORDER:
        raise ValueError(
            f"design has a controller of order {controller.order}, past the export limit of "
            f"{_MAX_ORDER}. Use fewer poles, or spajax.reduce_controller."
        )
    if not design.success:
        warn(f"exporting a design that failed: {design.message}")

    matrix, n = stored = stored_form(design, precision)
    suffix = "f" if precision == "float" else ""
    tracking, measured = takes_error(design.plant), design.plant.Cy is not None
    fields = dict(
        version=__version__,
        name=name,
        upper=name.upper(),
        real=precision,
        limits="FLT" if precision == "float" else "DBL",
        digits=np.finfo(matrix.dtype).nmant + 1,
        bits=8 * matrix.itemsize,
        identity=_identity(matrix, n, controller.dt),
        dt=repr(controller.dt),
        dt_literal=str(matrix.dtype.type(controller.dt)) + suffix,
        signal="error r - y" if tracking else "measurement y" if measured else "state x",
        states=n,
        slots=max(n, 1),
        inputs=controller.D.shape[1],
        outputs=controller.D.shape[0],
        rows=matrix.shape[0],
        columns=matrix.shape[1],
        matrix=_initializer(matrix, suffix),
    )
    advice = anti_windup = ""
    if np.isfinite(gain := stored.anti_windup_gain()).all():
        advice = string.Template(_ADVICE).substitute(fields)
        anti_windup = _ANTI_WINDUP.substitute(fields, gain=_initializer(gain, suffix))
    text = _HEADER.substitute(fields, advice=advice, anti_windup=anti_windup)
    with replacing(path) as file:
        file.write(text.encode("ascii"))


def _identity(matrix: np.ndarray, n: int, dt: float) -> str:
    """A number for the preprocessor, which tells one header included twice from two controllers."""
    content = repr((matrix.dtype.name, matrix.tolist(), n, dt))
    return "0x" + hashlib.sha256(content.encode()).hexdigest()[:15]


def _initializer(matrix: np.ndarray, suffix: str) -> str:
    rows = ((np.format_float_scientific(v, trim="0") + suffix for v in row) for row in matrix)
    return "\n".join(_wrapped(f"{{{', '.join(row)}}},") for row in rows)


def _wrapped(row: str) -> str:
    return textwrap.fill(
        row, 100, initial_indent=" " * 4, subsequent_indent=" " * 5, break_on_hyphens=False
    )
