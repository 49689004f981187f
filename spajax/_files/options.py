"""The reader's options as messages name them, for the command's users and for Python's."""

SAMPLE = "--sample DT (in Python, sample=DT)"
OUTPUT_FEEDBACK = "--output-feedback (in Python, output_feedback=True)"
