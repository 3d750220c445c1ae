"""The ``pck`` command: its arguments, its exit statuses, ``pck init`` and ``pck demo``."""

from typing import TYPE_CHECKING

from pcksurrogate._support import lazy_names

if TYPE_CHECKING:
    from pymc_ext.cli.commands import main
else:
    __getattr__, __dir__ = lazy_names(__name__)
