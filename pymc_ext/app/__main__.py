"""``python -m pymc_ext.app`` is the `pck` command."""

from pymc_ext.app.cli import main

if __name__ == "__main__":
    main()
