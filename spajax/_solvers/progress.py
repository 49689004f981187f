"""The optional progress bar: under jit, the one place where a design calls back to the host."""

from typing import Any

import jax

from .._tracing.control import Count, Flag, Number
from .._tracing.known import is_rehearsing, is_stepping

_bars: dict[str, Any] = {}


def report(title: str, steps: Count, total: Count, cost: Number | None, last: Flag) -> None:
    from tqdm import tqdm

    def show(steps: Any, total: Any, cost: Any, last: Any) -> None:
        if title in _bars and int(steps) < _bars[title].n:
            # An interrupted design left it open.
            _bars.pop(title).close()
        if title not in _bars:
            _bars[title] = tqdm(desc=title, total=int(total))
        bar = _bars[title]
        if cost is not None:
            bar.set_postfix(cost=f"{float(cost):.6g}", refresh=False)
        bar.update(int(steps) - bar.n)
        if last:
            bar.total = bar.n
            _bars.pop(title).close()

    if not is_stepping():
        jax.debug.callback(show, steps, total, cost, last)
    elif not is_rehearsing():
        show(steps, total, cost, last)
