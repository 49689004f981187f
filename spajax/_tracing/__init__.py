"""How the code meets JAX: compiled programs, control flow, derivatives and the caller's settings.

Nothing here knows of control. `control.py` lets one loop run in Python or inside a program.
"""
