"""From the arguments of `design` to a `Design`.

arguments.py   checks them, and states the `Problem`; terms.py reads its costs and specs
nominal.py     finds a stabilizing controller, and the Youla parameterization around it
automatic.py   chooses poles, if none are given, and refitting.py moves them
start.py       takes what an earlier design lends, and resuming.py designs on its poles
plan.py        fixes the shapes: the horizon and the grids
solving.py     optimizes, verifies the rounded controller, and attaches derivatives
result.py      holds what was achieved
"""
