"""Lays the panels of `plots` out as figures."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib import pyplot

from ppl.errors import InferenceError, suggestion
from ppl.results import plots
from ppl.results.assembly import elements

MOST_PARAMETERS, MOST_SERIES = 24, 12
OVERVIEW_PARAMETERS, OVERVIEW_SERIES = 6, 3
PREDICTIVE_DRAWS = 100  # from each chain

# The module of `Fit` imports this one, which therefore cannot import it.
Fit = Any
Panel = Callable[[Any], None]


def _chosen(items: Mapping[str, Any], names: Sequence[str] | str | None, most: int) -> dict[str, Any]:
    """The items that are named, or by default the first few. A variable's name stands for all its elements."""
    if names is None:
        return dict(list(items.items())[:most])
    chosen: dict[str, Any] = {}
    for name in [names] if isinstance(names, str) else names:
        found = {label: item for label, item in items.items() if name in (label, label.partition("[")[0])}
        if not found:
            raise InferenceError(
                f"There is no {name} to draw here. {suggestion(name, items)}Choose from {', '.join(list(items)[:20])}."
            )
        chosen |= found
    return chosen


def _parameter_panels(fit: Fit, kind: str, names: Any, most: int) -> list[Panel]:
    priors = {}
    if kind == "priors":
        priors = {
            label: draws
            for name, values in fit._run.prior_draws().items()
            for label, draws in elements(name, values, 1)
        }
    drawers: dict[str, Any] = {
        "traces": plots.trace,
        "autocorrelation": plots.autocorrelation,
        "priors": lambda ax, label, draws: plots.prior_and_posterior(ax, label, draws, priors.get(label)),
    }

    def panel(label: str, draws: Any) -> Panel:
        return lambda ax: drawers[kind](ax, label, draws)

    return [panel(*pair) for pair in _chosen(fit._scalars(), names, most).items()]


def _by_time(dataset: Any, lead: int) -> dict[str, Any]:
    timed = (name for name in dataset.data_vars if "time" in dataset[name].dims)
    return {
        label: values for name in timed for label, values in elements(name, dataset[name].to_numpy(), lead)
    }


def _series_panels(fit: Fit, names: Any, most: int, future: Any = None) -> list[Panel]:
    """Panels of the observations, then the states. A state that is an observation's mean is drawn over its data."""
    run, times = fit._run, fit._run.bound.labels.rows
    data, direct = _by_time(run.groups()["observed_data"], 1), run.bound.seen_directly()
    repeated = fit._repeated()
    series = {label: draws for label, draws in _by_time(fit.posterior, 3).items() if label not in repeated}
    try:
        replicas = _by_time(fit.posterior_predictive(PREDICTIVE_DRAWS), 3)
    except InferenceError:
        replicas = dict.fromkeys(data)
    ahead = {} if future is None else _by_time(future, 3)

    def panel(label: str, draws: Any) -> Panel:
        def draw(ax: Any) -> None:
            if label in ahead:
                plots.forecast(ax, times, future["time"].to_numpy(), ahead[label])
            title = f"{label}: the data, and the predictive bands" if label in data else label
            plots.bands(ax, title, times, draws, data.get(direct.get(label, label)))

        return draw

    return [panel(*pair) for pair in _chosen(replicas | series, names, most).items()]


def _filter_panel(fit: Fit) -> Panel:
    return lambda ax: plots.filter_ess(ax, *fit._run.filter_ess())


def _page(rows: Sequence[Sequence[Panel]], heights: Sequence[float], width: float = 11.0) -> Any:
    if not any(rows):
        raise InferenceError("This fit has nothing of that kind to draw.")
    figure = pyplot.figure(figsize=(width, sum(heights)), layout="constrained")
    try:
        columns = math.lcm(*map(len, rows))
        grid = figure.add_gridspec(len(rows), columns, height_ratios=heights)
        for line, row in enumerate(rows):
            span = columns // max(map(len, rows)) if len({*map(len, rows)} - {1}) > 1 else columns // len(row)
            for place, panel in enumerate(row):
                with np.errstate(all="ignore"):
                    panel(figure.add_subplot(grid[line, place * span : (place + 1) * span]))
    except BaseException:
        pyplot.close(figure)
        raise
    return figure


def _of_parameters(fit: Fit, kind: str, names: Any = None) -> Any:
    return _grid(_parameter_panels(fit, kind, names, MOST_PARAMETERS))


def rank_page(ranks: Mapping[str, Any], names: Any) -> Any:
    chosen = _chosen(ranks, names, MOST_PARAMETERS).items()
    return _grid([partial(plots.rank_histogram, label=label, ranks=own) for label, own in chosen])


def _grid(panels: list[Panel]) -> Any:
    across = 2 if len(panels) in (2, 4) else 3
    rows = [panels[first : first + across] for first in range(0, len(panels), across)]
    if len(rows) > 1:
        rows[-1] += [lambda ax: ax.set_axis_off()] * (across - len(rows[-1]))
    return _page(rows, [2.6] * len(rows))


def _states(fit: Fit, names: Any = None) -> Any:
    panels = _series_panels(fit, names, MOST_SERIES)
    return _page([[panel] for panel in panels], [2.4] * len(panels))


def _forecast(
    fit: Fit,
    steps: int | None = None,
    inputs: Any = None,
    times: Any = None,
    seed: int | None = None,
    names: Any = None,
) -> Any:
    if steps is None and times is None:
        steps = max(1, len(fit._run.bound.labels.rows) // 5)
    panels = _series_panels(
        fit, names, MOST_SERIES, fit.forecast(steps, inputs=inputs, times=times, seed=seed)
    )
    return _page([[panel] for panel in panels], [2.4] * len(panels))


def _overview(fit: Fit, names: Any = None) -> Any:
    by_kind = (
        _parameter_panels(fit, kind, names, OVERVIEW_PARAMETERS)
        for kind in ("priors", "traces", "autocorrelation")
    )
    rows: list[Sequence[Panel]] = list(zip(*by_kind, strict=True))
    heights = [1.7] * len(rows)
    if fit._run.bound.along == "time":
        wide = _series_panels(fit, None, OVERVIEW_SERIES)
        # No particle filter can run a model whose noiseless observations were not solved for states.
        wide += [] if fit._run.bound.program.noiseless else [_filter_panel(fit)]
        return _page([*rows, *([panel] for panel in wide)], heights + [1.9] * len(wide))
    wide = [lambda ax: fit.plot_coclustering(ax)]
    program = fit._run.bound.program
    if len(program.columns) == 1 and not program.shapes[program.columns[0].name] and not program.coded:
        wide.append(
            lambda ax: plots.density(ax, fit.predictive_density(), next(iter(fit._run.bound.values.values())))
        )
    return _page([*rows, *([panel] for panel in wide)], [*heights, 7.0, 2.4][: len(rows) + len(wide)])


KINDS: dict[str, Callable[..., Any]] = {
    "overview": _overview,
    "traces": lambda fit, names=None: _of_parameters(fit, "traces", names),
    "autocorrelation": lambda fit, names=None: _of_parameters(fit, "autocorrelation", names),
    "priors": lambda fit, names=None: _of_parameters(fit, "priors", names),
    "states": _states,
    "forecast": _forecast,
    "filter": lambda fit: _page([[_filter_panel(fit)]], [3.0]),
}
OVER_TIME = ("states", "forecast", "filter")


def plot(fit: Fit, kind: str, options: Mapping[str, Any]) -> Any:
    kinds = [name for name in KINDS if name not in OVER_TIME or fit._run.bound.along == "time"]
    if kind not in kinds:
        raise InferenceError(
            f"This fit has no picture {kind!r}. {suggestion(kind, kinds)}Choose from {', '.join(kinds)}."
        )
    allowed = list(inspect.signature(KINDS[kind]).parameters)[1:]
    if unknown := [name for name in options if name not in allowed]:
        raise InferenceError(
            f"The picture {kind!r} takes no {unknown[0]}. It takes: {', '.join(allowed) or 'nothing'}."
        )
    return KINDS[kind](fit, **options)
