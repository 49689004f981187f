"""The reader's options as messages name them, for the command's users and for Python's."""

SAMPLE = "--sample DT (in Python, sample=DT)"
CONTINUOUS = "--sample 0 (in Python, sample=0)"
OUTPUT_FEEDBACK = "--output-feedback (in Python, output_feedback=True)"
