"""The `pck` command: study files, experiment files and reports."""
