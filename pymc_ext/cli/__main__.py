"""``python -m pymc_ext.cli`` is the `pck` command."""

from pymc_ext.cli.commands import main

if __name__ == "__main__":
    main()
