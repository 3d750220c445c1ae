"""`pck tds`: hydrogen traps from measured desorption spectra."""
