"""The refinement: learn the simulator around each mode."""
