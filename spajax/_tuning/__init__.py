"""Controllers of a given structure K(x), for one plant or several.

    minimize over x  the largest cost among the plants,  within the limits on each

The loop is not affine in x, so the search is local, and runs from several starts (`starts.py`).
Each is first made stable (`stabilization.py`), and then descends (`candidates.py`) on the terms
that `design` uses (`objective.py`), while the worse ones drop out (`search.py`). What is reported
comes from `evaluate`, on the true loops.
"""
