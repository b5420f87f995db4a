"""What the paper's procedure starts from, and the path that it takes."""

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayes_agglo.errors import Names
from bayes_agglo.plots import style
from bayes_agglo.plots.sources import Source, experiments, fit_of
from bayes_agglo.plots.style import AxesLike


@style.styled
def counts(source: Source, experiment: Names = None, *, ax: AxesLike = None) -> Figure:
    """The number of particles at each step, with the steps that the paper's procedure takes as the end state.

    Parameters
    ----------
    source
        A fit or a result.
    experiment
        One name or several. The default is all.
    ax
        The axes to draw in.

    Returns
    -------
    Figure

    Examples
    --------
    >>> ba.plots.counts(result).savefig("counts.pdf")
    """
    fit = fit_of(source)
    (panel,), lines = style.panels(1, ax), style.experiment_styles(fit.study)
    for found in experiments(fit, experiment):
        e, end = found.experiment, slice(-found.paper.end_steps, None)
        (line,) = panel.plot(e.times, e.counts, **lines[e.name])
        panel.plot(e.times[end], e.counts[end], "o", markersize=2.5, color=line.get_color())
    panel.set(xlabel=style.with_unit("Time", fit.study.time_unit), ylabel="Particles in the step", ylim=(0, None))
    note = "Dots mark the steps that the paper's procedure takes as the end state. Equal counts lie on one line."
    return style.finish([panel], fit.study, note)


@style.styled
def iterations(source: Source, experiment: Names = None, *, ax: AxesLike = None) -> Figure:
    """The first and the end state's fraction at each iteration of the paper's Algorithm 1, and the iteration kept.

    The parameters are those of `counts`, but each experiment has a panel, and `ax` takes as many axes.

    Returns
    -------
    Figure

    Examples
    --------
    >>> ba.plots.iterations(result, "DV1").savefig("iterations.pdf")
    """
    fit = fit_of(source)
    shown = experiments(fit, experiment)
    axes = style.panels(len(shown), ax)
    for panel, found in zip(axes, shown, strict=True):
        history = found.paper.history
        numbers = [step.j for step in history]
        panel.plot(numbers, [step.m_end for step in history], "s-", color=style.VERMILION, label="end state")
        panel.plot(numbers, [step.m_first for step in history], "o-", color=style.SKY, label="first state")
        kept = min(history, key=lambda step: step.rank_sum)
        panel.axvline(kept.j, color=style.GREY, linestyle=":", label="iteration kept")
        panel.set(title=style.plain(found.name), xlabel="Iteration", ylabel="Agglomerate fraction")
        panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return style.finish(axes, fit.study, "The iteration kept has the least rank sum of the two states' likelihoods.")
