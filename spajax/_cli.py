"""The `spajax` command."""

import argparse
import json
import math
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.version
import numpy as np

from ._analysis.certificate import certify
from ._analysis.margins import QUICK_WORK, StabilityMargins, margins_of
from ._analysis.sampling import sample
from ._cache import cache_on_disk
from ._design.design import design
from ._design.result import Design, as_design
from ._files.archive import load, save
from ._files.c_header import export_c
from ._files.matlab import write_mat
from ._files.networks import SAMPLING, read_network
from ._files.plants import plant_in
from ._files.reports import as_json
from ._files.writing import check_writable, replacing
from ._flags import UsageError, parser
from ._interrupts import ending_at_once
from ._networks.design import design_local
from ._networks.result import LocalDesign
from ._poles.selection import spiral
from ._systems.plant import Plant
from ._tracing.disk import jax_folder
from ._tracing.unstable import setting
from ._tuning.pid import PID
from ._tuning.result import Tuned
from ._tuning.tune import tune


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        options = parser().parse_args(arguments)
        jax.config.update("jax_enable_x64", True)
        with ending_at_once(), warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_: _say("warning", message)
            if not options.no_cache:
                _cache()
            (_design if options.command == "design" else _export)(options)
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    except Exception as error:
        _say("error", str(error) or type(error).__name__)
        return 2 if isinstance(error, UsageError) else 1
    return 0


def _cache() -> None:
    if jax.version.__version_info__ < (0, 10, 2):
        # There XLA logs a false error about the machine's features for each program that it loads.
        jax.config.update("jax_logging_level", "CRITICAL")
    try:
        cache_on_disk()
    except ValueError as error:
        _note(f"{str(error).removesuffix(' Pass another.')} Going on without one.")
    if setting("jax_compilation_cache_dir") == jax_folder():
        # The command's programs are all in spajax's own store. JAX writes its entries in place, so
        # Ctrl-C could leave half of one, of which every later run would warn.
        jax.config.update("jax_compilation_cache_dir", None)


def _say(kind: str, message: Any) -> None:
    print(f"spajax: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _note(message: str) -> None:
    _say("note", message)


def _check_output(path: Path | None, flag: str, suffixes: Sequence[str], source: Path) -> None:
    """Before the work, so that none of it is lost."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes:
        raise UsageError(f"{flag} is {path}. Give a name that ends in {' or '.join(suffixes)}.")
    if check_writable(path).exists() and source.exists() and path.samefile(source):
        raise UsageError(f"{flag} would overwrite the input {source}. Give another name.")


def _poles(text: str | None) -> int | list[complex] | None:
    if text is None or text.strip().isdecimal():
        return None if text is None else int(text)
    try:
        return [
            complex(part.replace(" ", "").replace("i", "j")) for part in text.split(",") if part
        ]
    except ValueError:
        raise UsageError(
            f"--poles is {text!r}. Give a count, or a list as in --poles=0.9,0.5+0.2j,0.5-0.2j."
        ) from None


def _spiral(count: int, plant: Plant) -> Any:
    """A continuous one lies amid the closed-loop poles of the plant's LQR."""
    if plant.dt:
        return spiral(count)
    regulator = design(Plant(plant.A, plant.B, plant.Bw, plant.C, plant.D, dt=0))
    modes = np.linalg.eigvals(regulator.closed_loop.A)
    return spiral(count, bandwidth=np.median(np.abs(modes)))


def _design(options: argparse.Namespace) -> None:
    _check_output(options.output, "--output", (".npz",), options.source)
    _check_output(options.plot, "--plot", (".png", ".pdf", ".svg"), options.source)
    result = _design_plant(options) if options.radius is None else _design_network(options)
    tuned = None
    if isinstance(result, Tuned):
        tuned, result = result, result.designs[0]
    if options.certify and isinstance(result, Design):
        result = certify(result)
    if options.output is not None:
        save(result, options.output)
    margins = _margins(result)
    if options.json:
        print(as_json(result, margins, tuned and tuned.structure))
    else:
        print(*(part for part in (tuned, result, margins) if part is not None), sep="\n")
    if options.plot is not None:
        import matplotlib

        matplotlib.use("agg")
        figure = result.plot()
        with replacing(options.plot) as file:
            figure.savefig(file, format=options.plot.suffix[1:].lower())


def _margins(result: Design | LocalDesign) -> StabilityMargins | None:
    """Those that are quick to compute. A design is worth reporting without them."""
    if isinstance(result, LocalDesign):
        return None
    try:
        return margins_of(result, QUICK_WORK)
    except ValueError as error:
        _say("warning", error)
        return None


def _design_plant(options: argparse.Namespace) -> Design | Tuned:
    if options.input_radius is not None or options.speed is not None:
        raise UsageError("--input-radius and --speed are for a network. Give --radius too.")
    if options.sample is not None and not 0 <= options.sample < math.inf:
        raise UsageError(f"--sample is {options.sample}. Give a sample time, or 0 for none.")
    if options.max_order is not None and (options.max_order < 0 or options.poles is not None):
        raise UsageError("--max-order limits an automatic design. Give 0 or more, and no --poles.")
    if options.order is not None and options.order < 0:
        raise UsageError(f"--order is {options.order}. Give 0 or more.")
    has_poles = options.poles is not None or options.learn_poles or options.max_order is not None
    if _has_structure(options) and has_poles:
        raise UsageError(
            "--order and --pid fix the controller's form. Drop --poles, --learn-poles and "
            "--max-order."
        )
    poles = _poles(options.poles)
    plant = plant_in(
        options.source, _note, options.sample, options.state_feedback, options.output_feedback
    )
    shared: dict[str, Any] = {"h2": options.h2, "hinf": options.hinf, "tol": options.tol}
    shared["progress"] = sys.stderr.isatty()
    if _has_structure(options):
        return tune(plant, _pid(plant) if options.pid else options.order, **shared)
    return design(
        plant,
        _spiral(poles, plant) if isinstance(poles, int) else poles,
        learn_poles=options.learn_poles,
        max_order=options.max_order,
        **shared,
    )


def _has_structure(options: argparse.Namespace) -> bool:
    return options.pid or options.order is not None


def _pid(plant: Plant) -> PID:
    inputs, measurements = plant.B.shape[1], len(plant.A if plant.Cy is None else plant.Cy)
    if inputs != measurements:
        raise ValueError(
            f"--pid needs a measurement for each input, and the plant has {measurements} for "
            f"{inputs}. Give the file a Cy of that size, or use --order."
        )
    return PID(*np.zeros((3, inputs)), dt=plant.dt)


def _design_network(options: argparse.Namespace) -> LocalDesign:
    if options.h2 != 1 or options.hinf != 0:
        raise UsageError("--radius minimizes the H2 norm alone. Drop --h2 and --hinf.")
    if options.certify or options.max_order is not None or _has_structure(options):
        raise UsageError(
            "--certify, --max-order, --order and --pid do not go with --radius. Drop them."
        )
    if options.output_feedback:
        raise UsageError("--radius designs state feedback. Drop --output-feedback.")
    if options.sample is not None:
        raise UsageError(f"--sample does not go with --radius. {SAMPLING}")
    poles = _poles(options.poles)
    return design_local(
        read_network(options.source, _note),
        spiral(poles) if isinstance(poles, int) else poles,
        radius=options.radius,
        input_radius=options.input_radius,
        speed=math.inf if options.speed is None else options.speed,
        learn_poles=options.learn_poles,
        progress=sys.stderr.isatty(),
    )


def _sampled(result: Design, options: argparse.Namespace) -> Design:
    """It is another loop than the one that was designed, so its margins are told."""
    if dt := result.plant.dt:
        raise ValueError(f"{options.source} is already sampled, with dt = {dt:g}. Drop --sample.")
    result = sample(result, options.sample)
    if (margins := _margins(result)) is not None and not options.json:
        print(margins)
    return result


def _export(options: argparse.Namespace) -> None:
    _check_output(options.output, "--output", (".h", ".mat"), options.source)
    if options.sample is not None and not 0 < options.sample < math.inf:
        raise UsageError(f"--sample is {options.sample}. Give a positive sample time.")
    result = load(options.source)
    if isinstance(result, LocalDesign):
        raise ValueError(
            f"{options.source} has a controller for each node, which export does not write. In "
            "Python, spajax.load(path).controller has .node(k) and .to_statespace()."
        )
    result = as_design(result)
    if options.sample is not None:
        result = _sampled(result, options)
    if options.output.suffix.lower() == ".h":
        if not result.plant.dt:
            raise ValueError(
                f"{options.source} is continuous, and C code runs in samples. Give --sample DT."
            )
        export_c(result, options.output, name=options.name, precision=options.precision)
    else:
        if not result.success:
            _say("warning", f"exporting a design that failed: {result.message}")
        write_mat(result, options.output)
    print(
        json.dumps({"output": str(options.output)}) if options.json else f"Wrote {options.output}"
    )
