from .comparison import compare_samplers as compare_samplers
from .digits import estimates as estimates, plus_minus as plus_minus, rounded as rounded
from .modes import mode_of_each as mode_of_each
from .plots import draw_marginal as draw_marginal, plot_comparison as plot_comparison, plot_hdr as plot_hdr
from .regions import (
    hdr as hdr,
    marginal_distance as marginal_distance,
    region as region,
    scalar_draws as scalar_draws,
)
