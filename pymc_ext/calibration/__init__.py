"""A calibration: from a simulator and data to a checked posterior.

A `job` plans calls and learns from their outcomes. `driver` has `calibrate`, which makes those calls, and `interface`
has `Calibration`, which leaves that to the user. All that a job knows is its `state`, which `resume` stores and finds
again. The stages are written as `tasks`: the `search`, then the `refinement`, `sampling` and `check` that `inference`
alternates, or `averaging` for a noisy simulator, and then `forecasting`. They see the user's model through `posterior`,
and the runs through a `table`.
`options` has every tuning constant, and `limits` those of trust. `ranking` compares finished results.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
