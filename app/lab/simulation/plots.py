"""Plots of a simulation. Bands and bars are 95% intervals of the mean."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from app.lab.simulation.catalogue import Scenario
from app.lab.simulation.policies import CONTENDERS
from app.lab.simulation.study import Result
from app.lab.simulation.trials import margin
from gmcp_bandit.kernel import Floats

# Okabe and Ito's colours and a brown, which stay apart for colour-blind readers.
_PALETTE = "#0072B2 #56B4E9 #000000 #D55E00 #CC79A7 #009E73 #8C510A #E69F00 #888888 #bbbbbb"
_COLOURS = dict(zip(CONTENDERS, _PALETTE.split(), strict=True))
_AXIS_NAMES = {"d": "Covariates, d", "K": "Arms, K"}


def save(scenario: Scenario, results: Sequence[Mapping[str, Result]], path: Path) -> None:
    """A panel of regret against T, and beside it regret against d or K, or the average reward."""
    swept = len(results) > 1
    panels = 2 if swept or scenario.reward_name else 1
    figure = Figure(figsize=(5.4 * panels + 0.8, 4.4), layout="constrained")
    axes = figure.subplots(1, panels, squeeze=False)[0]
    middle = (len(results) - 1) // 2
    shown = results[middle]
    _curves(
        axes[0],
        {name: r.cumulative_regret() for name, r in shown.items() if name != "oracle" or len(shown) == 1},
        "Cumulative regret",
    )
    axes[0].set_title(
        ", ".join(f"{name} = {value:,}" for name, value in scenario.cases[middle].parameters.items()),
        fontsize=10,
    )
    if swept:
        _sweep(axes[1], scenario, results)
    elif scenario.reward_name:
        _curves(
            axes[1],
            {name: r.average_reward() for name, r in shown.items()},
            scenario.reward_name,
            log_time=True,
        )
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    figure.legend(
        *axes[-1].get_legend_handles_labels(), loc="outside lower center", ncols=2 * panels, frameon=False
    )
    figure.suptitle(f"{scenario.title}; mean of {len(next(iter(shown.values())).regret)} trials")
    figure.savefig(path, dpi=110)


def _curves(axes: Axes, curves: Mapping[str, Floats], label: str, log_time: bool = False) -> None:
    for name, trials in curves.items():
        t = np.arange(1, trials.shape[1] + 1)
        first = min(9, len(t) - 1) if log_time else 0
        mean, half = trials.mean(0)[first:], margin(trials)[first:]
        axes.plot(
            t[first:],
            mean,
            color=_COLOURS[name],
            label=CONTENDERS[name].label,
            linewidth=2.2 if name == "gmcp" else 1.3,
        )
        axes.fill_between(t[first:], mean - half, mean + half, color=_COLOURS[name], alpha=0.12, linewidth=0)
    axes.set(xlabel="Decisions, T", ylabel=label, xscale="log" if log_time else "linear")


def _sweep(axes: Axes, scenario: Scenario, results: Sequence[Mapping[str, Result]]) -> None:
    [parameter] = scenario.cases[0].parameters
    sizes = [case.parameters[parameter] for case in scenario.cases]
    for name in results[0]:
        if name != "oracle" or len(results[0]) == 1:
            totals = np.array([result[name].regret.sum(1) for result in results]).T
            axes.errorbar(
                sizes,
                totals.mean(0),
                margin(totals),
                color=_COLOURS[name],
                label=CONTENDERS[name].label,
                marker="o",
                markersize=4,
                capsize=2,
            )
    steps = next(iter(results[0].values())).regret.shape[1]
    axes.set(xlabel=_AXIS_NAMES[parameter], ylabel=f"Cumulative regret at T = {steps:,}", xscale="log")
    axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
    axes.minorticks_off()
