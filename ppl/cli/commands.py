"""The command line. It imports nothing heavy until a command needs it."""

import gc
import json
import math
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

import ppl
from ppl.api.console import escape_unprintable
from ppl.cli.flags import as_options, as_pairs, as_tightness, numbers_option, together
from ppl.errors import ClusterError
from ppl.mcmc.plan import FILTERS, SAMPLERS, SCHEMES
from ppl.models.stdlib import bundled_models, description
from ppl.storage.outputs import replacing, require_writable

MISCALIBRATED, USER_ERROR, INTERRUPTED = 1, 2, 130
PICTURES = (".png", ".pdf", ".svg")
OF_READ_DATA = ("dayfirst", "decimal", "blank", "separator", "header", "sheet", "encoding")
OF_READ_GENOTYPES = (
    "format",
    "rows",
    "ploidy",
    "header",
    "recessive_alleles",
    "map_distances",
    "phase",
    "labels",
    "population",
    "extra_columns",
    "missing",
    "encoding",
)


class _Commands(click.Group):
    def main(self, *arguments: Any, **settings: Any) -> Any:
        escape_unprintable(even_in_unicode=True)
        return super().main(*arguments, **settings)

    def invoke(self, context: click.Context) -> Any:
        try:
            with _showing_warnings():
                return super().invoke(context)
        except ppl.Error as error:
            click.echo(str(error), err=True)
            context.exit(USER_ERROR)
        except KeyboardInterrupt:
            click.echo("Interrupted, with no draws to keep.", err=True)
            context.exit(INTERRUPTED)


_model = click.argument("model")
_constants = numbers_option("--const", "--constants", "constants", help="Set a constant of the model.")
_report = click.option(
    "--report", metavar="FILE", help="Write the summary, the plan and the pictures as one HTML page."
)
_seed = click.option("--seed", type=int, help="Makes the result repeatable.")
_settings = together(
    click.option(
        "--scheme",
        type=click.Choice(["auto", *SCHEMES]),
        default="auto",
        help="What the filter conditions on.",
    ),
    click.option("--sampler", type=click.Choice(["auto", *SAMPLERS, "nuts"]), default="auto"),
    click.option("--filter", type=click.Choice(["auto", *FILTERS]), default="auto"),
    click.option("--particles", type=int, help="Tuned when not given."),
    click.option(
        "--tightness", multiple=True, callback=as_tightness, metavar="K|NAME=K", help="Tuned when not given."
    ),
    click.option(
        "--draws", type=int, help="Draws kept in each chain. Without it, sample until --ess is reached."
    ),
    click.option("--ess", type=float, default=400, show_default=True, help="Effective sample size wanted."),
    click.option("--rejuvenate/--no-rejuvenate", default=True, help="Ancestor sampling in particle Gibbs."),
    click.option("--subset", type=float, help="The mean size of a mixture's pseudo-observed subset."),
    click.option("--thin", type=int, help="Iterations for each kept draw."),
    click.option("--states/--no-states", default=True, help="Whether to keep the paths."),
    click.option("--warmup", type=int, help="Iterations between the pilot and the first draw."),
    click.option("--chains", type=int, default=4, show_default=True),
    numbers_option("--init", help="Where the search for the posterior starts."),
)
_design = together(
    click.argument("count", metavar="[STEPS]", type=int, required=False),
    click.option(
        "--steps", type=int, help="Rows to simulate, unless STEPS is given: 100, or one for each time."
    ),
    click.option(
        "--times", metavar="T1,T2,...", help="The rows' times or dates, for a model with a time statement."
    ),
    numbers_option("--sizes", help="The length of an axis, or a column's number of categories."),
    click.option("--inputs", metavar="FILE", help="A CSV file with the model's inputs."),
)
_read = click.option(
    "--read",
    multiple=True,
    callback=as_options(*OF_READ_DATA),
    metavar="OPTION=VALUE",
    help="Settles how the data file is read.",
)
_running = together(
    click.option("--threads", type=int, help="By default, one for each core."),
    click.option("--progress/--no-progress", default=True, help="Whether to show a bar on a terminal."),
    click.option("--scheduler", metavar="ADDRESS", help="Run the chains on this Dask scheduler's workers."),
)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(ppl.__version__, prog_name="ppl")
def main() -> None:
    """Bayesian inference for state-space and mixture models.

    MODEL is a .ppl file, or a name that `ppl models` lists.
    """


def run() -> None:
    """The `ppl` program."""
    # The libraries load a million long-lived objects. Searching them for garbage, then and again at exit,
    # would take a fifth of a short run.
    gc.set_threshold(1_000_000)
    try:
        main(prog_name="ppl")
    finally:
        gc.freeze()


@main.command()
@_model
@click.argument("data")
@_settings
@click.option(
    "--columns", multiple=True, callback=as_pairs, metavar="NAME=COLUMN", help="The data's name for a column."
)
@click.option(
    "--genotypes",
    multiple=True,
    callback=as_options(*OF_READ_GENOTYPES),
    metavar="OPTION=VALUE",
    help="Settles a genotype file's layout.",
)
@_constants
@_seed
@_running
@click.option("--json", "as_json", is_flag=True, help="Print only the summary, as JSON.")
@_read
@numbers_option("--fixed", help="Hold a parameter, or an element of one, at this value.")
@click.option("--checkpoint", metavar="FILE", help="Save here as sampling goes on, and resume from here.")
@click.option("-o", "--output", metavar="FILE", help="Save the fit, as NetCDF.")
@_report
def infer(
    model: str,
    data: str,
    constants: dict[str, float] | None,
    genotypes: dict[str, Any] | None,
    read: dict[str, Any] | None,
    scheduler: str | None,
    output: str | None,
    report: str | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Fit MODEL to the file DATA, and print the plan and the summary."""
    from ppl.data.frames import data_file
    from ppl.execution.scheduler import connected

    if output is not None:
        require_writable(output, model, data)
    if report is not None:
        require_writable(report, model, data, output, settings["checkpoint"])
    loaded = ppl.load(model, constants)
    given = ppl.read_genotypes(data, **genotypes) if genotypes else data_file(data, **read) if read else data
    failure = None
    with connected(scheduler) as client:
        try:
            fit = ppl.infer(loaded, given, client=client, **settings)
        except ClusterError as error:
            if error.fit is None:
                raise
            fit, failure = error.fit, error.args[0]
            fit._run.warn(stacklevel=1)
        try:
            if output is not None:
                fit.save(output)
        finally:
            _print(fit, as_json)
    _write_report(fit, report, data)
    if failure is not None:
        raise ClusterError(f"{failure}\n{_where_kept(fit, output, settings['checkpoint'])}")
    if not fit._run.record.progress.finished:
        raise SystemExit(INTERRUPTED)


def _where_kept(fit: Any, output: str | None, checkpoint: str | None) -> str:
    draws = f"The {fit.plan.draws:,} draws so far in each chain"
    if checkpoint is not None:
        return f"{draws} are in {checkpoint}. Repeat the command to go on from them."
    if output is not None:
        return f"{draws} are in {output}. Repeat the command with --checkpoint {output} to go on from them."
    return f"{draws} were summarised, but not saved. Use --checkpoint FILE to keep those of another run."


@main.command()
@click.argument("file")
@click.option("--json", "as_json", is_flag=True, help="Print only the summary, as JSON.")
@_report
def summary(file: str, as_json: bool, report: str | None) -> None:
    """Print the plan and the summary of the saved fit FILE."""
    if report is not None:
        require_writable(report, file)
    fit = ppl.open(file)
    _print(fit, as_json)
    _write_report(fit, report, f"the data in {file}")


@contextmanager
def _showing_warnings() -> Iterator[None]:
    """Print each distinct warning once, on one line.

    A warning about the data is printed at once, since the user may want to stop a long run. The others come after the
    results, where they are seen.
    """
    seen: set[str] = set()
    deferred: list[str] = []

    def show(message: Warning | str, category: type[Warning], *_: Any) -> None:
        if (line := f"{category.__name__}: {message}") in seen:
            return
        seen.add(line)
        if issubclass(category, ppl.DataWarning):
            click.echo(line, err=True)
        else:
            deferred.append(line)

    with warnings.catch_warnings():
        warnings.simplefilter("always", ppl.ConvergenceWarning)
        warnings.simplefilter("always", ppl.DataWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            yield
        finally:
            for line in deferred:
                click.echo(line, err=True)


def _print(fit: Any, as_json: bool) -> None:
    if not as_json:
        click.echo(fit)
        return
    rows = fit.summary().to_dict("index").items()
    finite = {
        name: {key: value if math.isfinite(value) else None for key, value in row.items()}
        for name, row in rows
    }
    click.echo(json.dumps(finite, indent=2))


def _write_report(fit: Any, path: str | None, data: str) -> None:
    if path is not None:
        import matplotlib

        from ppl.results.report import page

        matplotlib.use("Agg")
        with replacing(path) as partial:
            partial.write_text(page(fit, data), encoding="utf-8", errors="replace")


@main.command()
@_model
@_constants
def check(model: str, constants: dict[str, float] | None) -> None:
    """Check MODEL for mistakes, without compiling it."""
    from ppl.language.advice import advice
    from ppl.models.model import kernels_of

    loaded = ppl.load(model, constants)
    for _, message in advice(kernels_of(loaded).program):
        click.echo(f"{message}\n", err=True)
    click.echo(f"ok: {loaded!r}")


@main.command()
@_model
@_constants
def explain(model: str, constants: dict[str, float] | None) -> None:
    """Show the pseudo-observations and full conditionals derived for MODEL."""
    click.echo(ppl.load(model, constants).explain())


@main.command()
@_model
@_design
@_read
@numbers_option("--params", "--param", help="Fix a parameter. The rest are drawn from their priors.")
@_constants
@_seed
@click.option(
    "-o", "--output", type=click.Path(dir_okay=False, path_type=Path), help="Write here, not to stdout."
)
def simulate(
    model: str,
    count: int | None,
    steps: int | None,
    times: str | None,
    constants: dict[str, float] | None,
    output: Path | None,
    **settings: Any,
) -> None:
    """Simulate states and observations from MODEL, as CSV."""
    frame = ppl.simulate(
        ppl.load(model, constants),
        _rows(count, steps, times),
        times=times and times.split(","),
        **_with_read(settings),
    )
    text = frame.to_csv(index=False, lineterminator="\n")
    if output is None:
        # An escape would change a column's name, so CSV is in UTF-8 whatever the stream's own encoding.
        click.echo(text.encode() if hasattr(sys.stdout, "buffer") else text, nl=False)
        return
    if output.exists() and not output.is_file():  # a pipe or a device cannot be replaced
        output.write_text(text, encoding="utf-8")
        return
    with replacing(output) as partial:
        partial.write_text(text, encoding="utf-8")


def _with_read(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings of a simulation, with the options of --read applied to its inputs."""
    from ppl.data.frames import data_file

    if read := settings.pop("read"):
        if settings["inputs"] is None:
            raise click.UsageError("--read is for the file of --inputs, and there is none.")
        settings["inputs"] = data_file(settings["inputs"], **read)
    return settings


def _rows(count: int | None, steps: int | None, times: str | None) -> int | None:
    return next((given for given in (count, steps) if given is not None), None if times else 100)


@main.command()
@_model
@_design
@_read
@click.option("--simulations", type=int, default=100, show_default=True, help="How many to fit.")
@_settings
@_constants
@_seed
@_running
@click.option("--plot", metavar="FILE", help="Draw the ranks, as PNG, PDF or SVG.")
def calibrate(
    model: str,
    count: int | None,
    steps: int | None,
    times: str | None,
    constants: dict[str, float] | None,
    scheduler: str | None,
    plot: str | None,
    **settings: Any,
) -> None:
    """Fit simulations of MODEL, and test that the true values rank uniformly. The status is 1 if they do not."""
    from ppl.execution.scheduler import connected

    if plot is not None:
        require_writable(plot, model, settings["inputs"])
        if Path(plot).suffix.lower() not in PICTURES:
            raise ppl.DataError(f"Cannot draw {plot}. Give a name that ends in one of {', '.join(PICTURES)}.")
    loaded, rows = ppl.load(model, constants), _rows(count, steps, times)
    with connected(scheduler) as client:
        result = ppl.calibrate(
            loaded, rows, times=times and times.split(","), client=client, **_with_read(settings)
        )
    click.echo(result)
    if plot is not None:
        import matplotlib

        matplotlib.use("Agg")
        with replacing(plot) as partial:
            result.plot().savefig(partial, format=Path(plot).suffix[1:].lower())
    if not result.passed:
        raise SystemExit(MISCALIBRATED)


@main.command()
def models() -> None:
    """List the bundled models."""
    for name, path in bundled_models().items():
        click.echo(f"{name:<28}{description(path)}")
