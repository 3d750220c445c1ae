"""``python -m pymc_ext.app`` is the ``pck`` command."""

from pymc_ext.cli import main

if __name__ == "__main__":
    main()
