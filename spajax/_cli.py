"""The `spajax` command."""

import argparse
import json
import math
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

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
from ._interrupts import ending_at_once
from ._networks.design import design_local
from ._networks.result import LocalDesign
from ._poles.selection import spiral
from ._systems.plant import Plant
from ._tracing.disk import jax_folder
from ._tracing.unstable import setting
from ._version import __version__


class _UsageError(Exception):
    pass


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise _UsageError(f"{message}. See {self.prog} --help.")


def _parser() -> argparse.ArgumentParser:
    # Abbreviations would make every new flag a possible break.
    parser = _Parser(
        prog="spajax", description="Design and export controllers.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"spajax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    make = commands.add_parser("design", help="design a controller for a plant", allow_abbrev=False)
    make.set_defaults(run=_design)
    make.add_argument(
        "source", metavar="PLANT", type=Path, help="a .mat, .npz, .json or .toml file"
    )
    make.add_argument("-o", "--output", type=Path, help="save the design to this .npz file")
    make.add_argument("--h2", type=float, default=1.0, help="weight of the H2 norm (default 1)")
    make.add_argument("--hinf", type=float, default=0.0, help="weight of the Hinf norm (default 0)")
    make.add_argument(
        "--poles",
        help="a count of spiral poles, or a list as in --poles=0.9,0.5+0.2j,0.5-0.2j "
        "(default: automatic)",
    )
    make.add_argument("--learn-poles", action="store_true", help="optimize the poles too")
    make.add_argument(
        "--max-order", type=int, metavar="N", help="most states of an automatic controller"
    )
    make.add_argument(
        "--certify", action="store_true", help="bound what any other controller could gain"
    )
    make.add_argument("--tol", type=float, default=1e-4, help="gap to certify (default 1e-4)")
    make.add_argument(
        "--sample",
        type=float,
        metavar="DT",
        help="the plant is continuous: sample it every DT, or with 0, design in continuous time",
    )
    feedback = make.add_mutually_exclusive_group()
    feedback.add_argument(
        "--state-feedback", action="store_true", help="ignore the file's measurement"
    )
    feedback.add_argument(
        "--output-feedback",
        action="store_true",
        help="take C and D as the measurement, with unit noises and weights, or the file's Q and R",
    )
    make.add_argument("--plot", type=Path, help="save an overview to this .png, .pdf or .svg file")
    local = make.add_argument_group("networks", "H2 state feedback that keeps disturbances local")
    local.add_argument("--radius", type=int, help="hops within which states may respond")
    local.add_argument("--input-radius", type=int, help="the same for inputs (default radius + 1)")
    local.add_argument("--speed", type=float, help="hops per sample (default: no delay)")

    export = commands.add_parser("export", help="write a design's controller", allow_abbrev=False)
    export.set_defaults(run=_export)
    export.add_argument("source", metavar="DESIGN", type=Path, help="a saved design")
    export.add_argument("-o", "--output", type=Path, required=True, help="a .h or .mat file")
    export.add_argument("--sample", type=float, metavar="DT", help="sample a continuous design")
    export.add_argument("--name", default="controller", help="prefix of the names in C")
    export.add_argument("--precision", choices=("double", "float"), default="double", help="in C")
    for command in (make, export):
        command.add_argument("--json", action="store_true", help="print the result as JSON")
        command.add_argument(
            "--no-cache", action="store_true", help="keep no compiled programs on disk"
        )
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        options = _parser().parse_args(arguments)
        jax.config.update("jax_enable_x64", True)
        with ending_at_once(), warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_: _say("warning", message)
            if not options.no_cache:
                _cache()
            options.run(options)
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    except Exception as error:
        _say("error", str(error) or type(error).__name__)
        return 2 if isinstance(error, _UsageError) else 1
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
        raise _UsageError(f"{flag} is {path}. Give a name that ends in {' or '.join(suffixes)}.")
    if check_writable(path).exists() and source.exists() and path.samefile(source):
        raise _UsageError(f"{flag} would overwrite the input {source}. Give another name.")


def _poles(text: str | None) -> int | list[complex] | None:
    if text is None or text.strip().isdecimal():
        return None if text is None else int(text)
    try:
        return [
            complex(part.replace(" ", "").replace("i", "j")) for part in text.split(",") if part
        ]
    except ValueError:
        raise _UsageError(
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
    if options.output is not None:
        save(result, options.output)
    margins = _margins(result)
    if options.json:
        print(as_json(result, margins))
    else:
        print(result if margins is None else f"{result}\n{margins}")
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


def _design_plant(options: argparse.Namespace) -> Design:
    if options.input_radius is not None or options.speed is not None:
        raise _UsageError("--input-radius and --speed are for a network. Give --radius too.")
    if options.sample is not None and not 0 <= options.sample < math.inf:
        raise _UsageError(f"--sample is {options.sample}. Give a sample time, or 0 for none.")
    if options.max_order is not None and (options.max_order < 0 or options.poles is not None):
        raise _UsageError("--max-order limits an automatic design. Give 0 or more, and no --poles.")
    poles = _poles(options.poles)
    plant = plant_in(
        options.source, _note, options.sample, options.state_feedback, options.output_feedback
    )
    result = design(
        plant,
        _spiral(poles, plant) if isinstance(poles, int) else poles,
        h2=options.h2,
        hinf=options.hinf,
        learn_poles=options.learn_poles,
        max_order=options.max_order,
        tol=options.tol,
        progress=sys.stderr.isatty(),
    )
    return certify(result) if options.certify else result


def _design_network(options: argparse.Namespace) -> LocalDesign:
    if options.h2 != 1 or options.hinf != 0:
        raise _UsageError("--radius minimizes the H2 norm alone. Drop --h2 and --hinf.")
    if options.certify or options.max_order is not None:
        raise _UsageError("--certify and --max-order do not go with --radius. Drop them.")
    if options.output_feedback:
        raise _UsageError("--radius designs state feedback. Drop --output-feedback.")
    if options.sample is not None:
        raise _UsageError(f"--sample does not go with --radius. {SAMPLING}")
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
        raise _UsageError(f"--sample is {options.sample}. Give a positive sample time.")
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
