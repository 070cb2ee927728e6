"""The plot of ``shearscore correlate``."""

from matplotlib.figure import Figure

from shearscore.infer.two_point.correlations import Correlations
from shearscore.report.style import BLUE, GREEN, GREY, ORANGE, plain_log_ticks

SCALE = 1e4


def plot_correlations(found: Correlations) -> Figure:
    """A panel for each pair of bins. The PSF's terms are those of all bins together."""
    bins = found.pairs[-1][0] + 1
    figure = Figure(figsize=(2.6 + 2.6 * bins, 1.6 + 2.1 * bins), layout="constrained")
    grid = figure.subplots(bins, bins, sharex=True, sharey=True, squeeze=False)
    for number, (i, j) in enumerate(found.pairs):
        axes, theta = grid[j, i], found.theta[number]
        if i < j:
            grid[i, j].set_visible(False)
        for kind, (label, colour) in enumerate({"ξ₊": BLUE, "ξ₋": ORANGE}.items()):
            xi, error = (SCALE * theta * each[kind, number] for each in (found.xi, found.errors))
            style = {"fmt": "os"[kind], "markersize": 4, "color": colour, "label": label}
            axes.errorbar(theta * 1.03**kind, xi, error, **style)
        for term, line in zip(found.psf_terms, ("--", ":"), strict=False):
            label = f"the PSF's part of ξ₊, by {term.name.partition(',')[0]}"
            axes.plot(theta, SCALE * theta * term.by_separation, line, color=GREEN, label=label)
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.set(xscale="log", xlim=(found.edges.min(), found.edges.max()))
        axes.set_title(f"bins {i} and {j}" if bins > 1 else "", fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
        plain_log_ticks(axes)
    figure.supxlabel("θ (arcmin)", fontsize=10)
    figure.supylabel("θ ξ (10⁻⁴ arcmin)", fontsize=10)
    handles = grid[0, 0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    return figure
