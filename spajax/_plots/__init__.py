"""The plots. They know a design only through the protocols in `canvas.py`."""
