"""Localized system level synthesis for large sparse networks.

    minimize ‖Q^½·Φx‖₂² + ‖R^½·Φu‖₂²    subject to    (zI − A)Φx − BΦu = I

Each column of Φx and Φu must be zero outside its node's neighbourhood. The columns are independent,
so each node has a small LQR problem of its own (`optimum.py`), and these run as batches.
"""
