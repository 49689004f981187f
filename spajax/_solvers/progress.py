"""The optional progress bar: the one place where a design calls back to the host."""

from typing import Any

import jax
from jaxtyping import Array

_bars: dict[str, Any] = {}


def report(title: str, steps: Array, total: Array | int, cost: Array, last: Array) -> None:
    from tqdm import tqdm

    def show(steps: Any, total: Any, cost: Any, last: Any) -> None:
        if title not in _bars:
            _bars[title] = tqdm(desc=title, total=int(total))
        bar = _bars[title]
        bar.set_postfix(cost=f"{float(cost):.6g}", refresh=False)
        bar.update(int(steps) - bar.n)
        if last:
            bar.total = bar.n
            _bars.pop(title).close()

    jax.debug.callback(show, steps, total, cost, last)
