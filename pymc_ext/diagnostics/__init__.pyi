from .comparison import compare_samplers as compare_samplers
from .digits import (
    estimates as estimates,
    plus_minus as plus_minus,
    rounded as rounded,
    two_digits as two_digits,
    varies as varies,
)
from .information import (
    FEWEST_DRAWS as FEWEST_DRAWS,
    best_set as best_set,
    expected_gain as expected_gain,
    gain_about_models as gain_about_models,
)
from .modes import mode_of_each as mode_of_each
from .plots import draw_marginal as draw_marginal, plot_comparison as plot_comparison, plot_hdr as plot_hdr
from .regions import (
    hdr as hdr,
    marginal_distance as marginal_distance,
    region as region,
    scalar_draws as scalar_draws,
)
