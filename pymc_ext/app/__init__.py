"""A second address of the ``pck`` command, which installed scripts and users' jobs may still name."""
