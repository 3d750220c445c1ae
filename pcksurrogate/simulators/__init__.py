"""Running a simulator: executors, the run store, external commands and UM-Bridge."""
