from .ellipsoid import plot_ellipsoid as plot_ellipsoid
from .legends import shared_legend as shared_legend
from .style import finish_axes as finish_axes
from .style import method_style as method_style
from .style import save_figure as save_figure
from .training import plot_coding_rates as plot_coding_rates
from .training import plot_similarity as plot_similarity
