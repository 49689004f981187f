"""What is done with a finished design: evaluation, margins, reduction and further bounds."""
