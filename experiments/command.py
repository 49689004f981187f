"""What the experiments' commands have in common."""

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax


def run(main: Callable[[Path, bool], dict[str, Any]], description: str | None) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--small", action="store_true", help="only check that it runs")
    parser.add_argument("--folder", type=Path, default=Path("results"), help="where to write")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    options.folder.mkdir(parents=True, exist_ok=True)
    main(options.folder, options.small)
    print(f"Wrote figures and JSON to {options.folder}")


def record(figures: dict[str, Any], path: Path) -> dict[str, Any]:
    path.write_text(json.dumps(figures, indent=1))
    return figures
