"""The density of a posterior, and the traces of its chains."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from bartborrow._core.validation import check_choice, check_level, check_real
from bartborrow.effect import ExternalControlEffect
from bartborrow.effect._outcome_model import require_member
from bartborrow.effect._summary import named_posteriors
from bartborrow.plotting import _base
from bartborrow.posterior import Posterior

_AXIS_LABELS = {
    "cate": "Mean effect over the trial's patients",
    "pate": "Mean effect over the trial's population",
    "treated_mean": "Mean outcome under treatment",
    "control_mean": "Mean outcome under control",
}


class PosteriorDisplay:
    """The posterior density of one quantity, with its credible interval shaded.

    Make one with :meth:`from_estimator`, or from any Posterior, and then call :meth:`plot`. Draw
    several on one ``ax`` to compare them.

    Parameters
    ----------
    posterior : Posterior
        The draws.
    level : float, default=0.95
        The posterior probability of the interval.
    quantity_name : str, default="Value"
        The label of the horizontal axis.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where it was drawn.
    line_ : matplotlib Line2D
        The kernel density estimate, or a vertical line if all draws are equal.

    Examples
    --------
    >>> import numpy as np
    >>> from bartborrow import Posterior
    >>> from bartborrow.plotting import PosteriorDisplay
    >>> posterior = Posterior(np.random.default_rng(0).normal(size=1000))
    >>> PosteriorDisplay(posterior, quantity_name="Effect").plot().ax_.get_xlabel()
    'Effect'
    """

    def __init__(
        self, posterior: Posterior, *, level: float = 0.95, quantity_name: str = "Value"
    ) -> None:
        self.posterior = posterior
        self.level = level
        self.quantity_name = quantity_name

    @classmethod
    def from_estimator(
        cls,
        model: ExternalControlEffect,
        quantity: str = "cate",
        *,
        level: float = 0.95,
        name: str | None = None,
        margin: float | None = None,
        ax: Any = None,
    ) -> PosteriorDisplay:
        """Draw one of a fitted analysis's posteriors.

        Parameters
        ----------
        model : ExternalControlEffect
            A fitted analysis.
        quantity : str, default="cate"
            A row of ``model.summary()``, such as "pate" or "gap[1]".
        level : float, default=0.95
            The posterior probability of the interval.
        name, margin, ax
            As in :meth:`plot`.

        Returns
        -------
        display : PosteriorDisplay
        """
        _base.check_fitted_analysis(model)
        posteriors = named_posteriors(model)
        check_choice(quantity, "quantity", posteriors)
        label = _AXIS_LABELS.get(quantity, quantity)
        display = cls(posteriors[quantity], level=level, quantity_name=label)
        return display.plot(ax=ax, name=name, margin=margin)

    def plot(
        self, ax: Any = None, *, name: str | None = None, margin: float | None = None
    ) -> PosteriorDisplay:
        """Draw the density.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw; None makes a figure.
        name : str, default=None
            What the legend calls this curve.
        margin : float, default=None
            A value to mark. The legend gives the posterior probability of exceeding it.

        Returns
        -------
        display : PosteriorDisplay
        """
        from scipy.stats import gaussian_kde  # slow to import

        posterior, draws = self.posterior, self.posterior.draws
        lower, upper = posterior.interval(check_level(self.level))
        label = _base.estimate_text(posterior.mean, lower, upper)
        if margin is not None:
            chance = posterior.prob_greater(check_real(margin, "margin"))
            text = (
                "> 0.999" if chance > 0.999 else "< 0.001" if chance < 0.001 else f"= {chance:.3f}"
            )
            label += f", Pr(> {margin:g}) {text}"
        label = _base.plain(label if name is None else f"{name}: {label}")

        (self.ax_,) = (ax,) = _base.make_axes(self, ax, (1, 1), (6.4, 4.0))
        n_drawn = sum(line.get_gid() == "posterior" for line in ax.lines)
        colour = _base.PALETTE[n_drawn % len(_base.PALETTE)]
        style = {"color": colour, "lw": 1.8, "label": label, "gid": "posterior"}
        if np.ptp(draws) == 0:
            self.line_ = ax.axvline(draws[0], **style)
        else:
            density = gaussian_kde(draws)
            pad = 2 * density.factor * posterior.sd
            grid = np.linspace(draws.min() - pad, draws.max() + pad, 300)
            inside = np.linspace(lower, upper, 200)
            (self.line_,) = ax.plot(grid, density(grid), **style)
            ax.fill_between(inside, density(inside), color=colour, alpha=0.2, lw=0)
            # Room for the legend, above the highest curve.
            ax.set_ylim(0, ax.dataLim.y1 * (1.25 + 0.1 * n_drawn))
        if margin is not None:
            ax.axvline(margin, color=_base.GREY, lw=1, ls="--")
        ax.set(xlabel=_base.plain(self.quantity_name), ylabel="Posterior density")
        title = f"Mean ({_base.percent(self.level)} interval)"
        ax.legend(title=title, fontsize="small", title_fontsize="small", loc="upper right")
        return self


class TraceDisplay:
    """Each chain's draws in order, with R-hat and the effective sample size.

    Make one with :meth:`from_estimator`, or from any Posteriors, and then call :meth:`plot`.

    Parameters
    ----------
    posteriors : dict of Posterior
        The quantities by name. Each gets a panel.

    Attributes
    ----------
    axes_ : list of matplotlib Axes
        The panels.
    figure_ : matplotlib Figure
        Their figure.
    lines_ : dict of list
        For each quantity, a line for each chain.

    Examples
    --------
    >>> from bartborrow import ExternalControlEffect
    >>> from bartborrow.datasets import make_trial
    >>> from bartborrow.plotting import TraceDisplay
    >>> trial = make_trial(scenario=1, random_state=0)
    >>> model = ExternalControlEffect(random_state=0).fit(trial.X, trial.y)
    >>> list(TraceDisplay.from_estimator(model).posteriors)
    ['cate', 'gap[1]']
    """

    def __init__(self, posteriors: Mapping[str, Posterior]) -> None:
        self.posteriors = posteriors

    @classmethod
    def from_estimator(
        cls, model: Any, quantities: Sequence[str] | None = None, *, ax: Any = None
    ) -> TraceDisplay:
        """Draw a fitted model's traces.

        Parameters
        ----------
        model : ExternalControlEffect or outcome model
            A fitted analysis, or a fitted regressor, whose quantity is "sigma".
        quantities : sequence of str, default=None
            Rows of ``model.summary()``. None is "cate" and the gaps.
        ax : sequence of matplotlib Axes, default=None
            One for each quantity; None makes a figure.

        Returns
        -------
        display : TraceDisplay
        """
        check_is_fitted(model)
        if isinstance(model, ExternalControlEffect):
            posteriors = named_posteriors(model)
            default = ["cate", *(name for name in posteriors if name.startswith("gap["))]
        else:
            require_member(model, "sigma_", "A trace plot")
            columns = np.atleast_2d(model.sigma_.T)
            default = (
                [f"sigma[{j}]" for j in range(len(columns))] if len(columns) > 1 else ["sigma"]
            )
            n_chains = getattr(model, "n_chains", 1)
            posteriors = {n: Posterior(c, n_chains) for n, c in zip(default, columns, strict=True)}
        if quantities is None:
            quantities = default
        names = [quantities] if isinstance(quantities, str) else list(quantities)
        for name in names:
            check_choice(name, "Each of quantities", posteriors)
        return cls({name: posteriors[name] for name in names}).plot(ax=ax)

    def plot(self, ax: Any = None) -> TraceDisplay:
        """Draw the traces.

        Parameters
        ----------
        ax : sequence of matplotlib Axes, default=None
            One for each quantity; None makes a figure.

        Returns
        -------
        display : TraceDisplay
        """
        n = len(self.posteriors)
        if n == 0:
            raise ValueError("A trace plot needs at least one quantity.")
        self.axes_ = _base.make_axes(self, ax, (n, 1), (6.4, 0.7 + 1.7 * n), sharex=True)
        self.lines_: dict[str, list[Any]] = {}
        for panel, (name, posterior) in zip(self.axes_, self.posteriors.items(), strict=True):
            chains = posterior.draws.reshape(posterior.n_chains, -1)
            panel.set_prop_cycle(color=_base.PALETTE)
            self.lines_[name] = panel.plot(chains.T, lw=0.5, alpha=0.7)
            panel.set_ylabel(_base.plain(name))
            panel.margins(x=0)
            diagnostics = f"R-hat {posterior.rhat:.3f}, effective draws {posterior.ess:,.0f}"
            panel.set_title(diagnostics, loc="right", fontsize="small")
        self.axes_[-1].set_xlabel("Draw, with a colour for each chain")
        return self
