"""The flags of the `spajax` command."""

import argparse
from pathlib import Path
from typing import NoReturn

from ._version import __version__


class UsageError(Exception):
    pass


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See {self.prog} --help.")


def parser() -> argparse.ArgumentParser:
    # Abbreviations would make every new flag a possible break.
    top = _Parser(prog="spajax", description="Design and export controllers.", allow_abbrev=False)
    top.add_argument("--version", action="version", version=f"spajax {__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    make = commands.add_parser("design", help="design a controller for a plant", allow_abbrev=False)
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
    fixed = make.add_argument_group("structures", "a local search among controllers of one form")
    structure = fixed.add_mutually_exclusive_group()
    structure.add_argument("--order", type=int, metavar="N", help="a controller with N states")
    structure.add_argument(
        "--pid", action="store_true", help="a PID from each measurement to the input of its number"
    )
    local = make.add_argument_group("networks", "H2 state feedback that keeps disturbances local")
    local.add_argument("--radius", type=int, help="hops within which states may respond")
    local.add_argument("--input-radius", type=int, help="the same for inputs (default radius + 1)")
    local.add_argument("--speed", type=float, help="hops per sample (default: no delay)")

    export = commands.add_parser("export", help="write a design's controller", allow_abbrev=False)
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
    return top
