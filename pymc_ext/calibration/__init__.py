"""`calibrate`: the rounds that place runs, the final sampling, the check and the result."""
