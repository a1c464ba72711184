"""The command line. It imports nothing heavy until a command needs it."""

import gc
import json
import math
import warnings
from pathlib import Path
from typing import Any

import click

import ppl
from ppl.front.stdlib import bundled_models, description
from ppl.tuning.plan import FILTERS, SAMPLERS, SCHEMES

USER_ERROR = 2


class _Commands(click.Group):
    def invoke(self, context: click.Context) -> Any:
        try:
            return super().invoke(context)
        except ppl.Error as error:
            click.echo(str(error), err=True)
            context.exit(USER_ERROR)


def _pairs(_: Any, __: Any, values: tuple[str, ...]) -> dict[str, str] | None:
    pairs = [pair.partition("=") for value in values for pair in value.split(",")]
    for name, sign, _value in pairs:
        if not sign:
            raise click.BadParameter(f"{name!r} is not of the form NAME=VALUE.")
    return {name.strip(): value.strip() for name, _sign, value in pairs} or None


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a number.") from None


def _numbers(context: Any, option: Any, values: tuple[str, ...]) -> dict[str, float] | None:
    pairs = _pairs(context, option, values) or {}
    return {name: _number(value) for name, value in pairs.items()} or None


def _tightness(context: Any, option: Any, values: tuple[str, ...]) -> float | dict[str, float] | None:
    if len(values) == 1 and "=" not in values[0]:
        return _number(values[0])
    return _numbers(context, option, values)


def _numbers_option(*names: str, help: str) -> Any:
    return click.option(*names, multiple=True, callback=_numbers, metavar="NAME=VALUE", help=help)


_model = click.argument("model")
_constants = _numbers_option("--const", "--constants", "constants", help="Set a constant of the model.")
_seed = click.option("--seed", type=int, help="Makes the result repeatable.")


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(ppl.__version__, prog_name="ppl")
def main() -> None:
    """Bayesian inference for state-space models.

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
@click.option(
    "--scheme", type=click.Choice(["auto", *SCHEMES]), default="auto", help="What the filter conditions on."
)
@click.option("--sampler", type=click.Choice(["auto", *SAMPLERS]), default="auto")
@click.option("--filter", type=click.Choice(["auto", *FILTERS]), default="auto")
@click.option("--particles", type=int, help="Tuned when not given.")
@click.option(
    "--tightness", multiple=True, callback=_tightness, metavar="K|NAME=K", help="Tuned when not given."
)
@click.option(
    "--draws", type=int, help="Draws kept in each chain. Without it, sample until --ess is reached."
)
@click.option("--ess", type=float, default=400, show_default=True, help="Effective sample size wanted.")
@click.option("--rejuvenate/--no-rejuvenate", default=True, help="Ancestor sampling in particle Gibbs.")
@click.option("--thin", type=int, help="Iterations for each kept draw.")
@click.option("--states/--no-states", default=True, help="Whether to keep the paths.")
@click.option("--warmup", type=int, help="Iterations between the pilot and the first draw.")
@click.option("--chains", type=int, default=4, show_default=True)
@_numbers_option("--init", help="Where the search for the posterior starts.")
@click.option(
    "--columns", multiple=True, callback=_pairs, metavar="NAME=COLUMN", help="The data's name for a column."
)
@_constants
@_seed
@click.option("--threads", type=int, help="By default, one for each core.")
@click.option("--progress/--no-progress", default=True, help="Whether to show a bar on a terminal.")
@click.option("--json", "as_json", is_flag=True, help="Print only the summary, as JSON.")
def infer(model: str, data: str, constants: dict[str, float] | None, as_json: bool, **settings: Any) -> None:
    """Fit MODEL to the CSV file DATA, and print the plan and the summary."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ppl.ConvergenceWarning)
        fit = ppl.infer(ppl.load(model, constants), data, **settings)
    if as_json:
        rows = fit.summary().to_dict("index").items()
        finite = {
            name: {key: value if math.isfinite(value) else None for key, value in row.items()}
            for name, row in rows
        }
        click.echo(json.dumps(finite, indent=2))
    else:
        click.echo(fit)
    for warning in caught:
        click.echo(f"{warning.category.__name__}: {warning.message}", err=True)


@main.command()
@_model
@_constants
def check(model: str, constants: dict[str, float] | None) -> None:
    """Check MODEL for mistakes, without compiling it."""
    click.echo(f"ok: {ppl.load(model, constants)}")


@main.command()
@_model
@_constants
def explain(model: str, constants: dict[str, float] | None) -> None:
    """Show the pseudo-observations and full conditionals derived for MODEL."""
    click.echo(ppl.load(model, constants).explain())


@main.command()
@_model
@click.argument("count", metavar="[STEPS]", type=int, required=False)
@click.option(
    "--steps", type=int, default=100, show_default=True, help="Rows to simulate, unless STEPS is given."
)
@_numbers_option("--params", "--param", help="Fix a parameter. The rest are drawn from their priors.")
@click.option("--inputs", metavar="FILE", help="A CSV file with the model's inputs.")
@_constants
@_seed
@click.option(
    "-o", "--output", type=click.Path(dir_okay=False, path_type=Path), help="Write here, not to stdout."
)
def simulate(
    model: str,
    count: int | None,
    steps: int,
    constants: dict[str, float] | None,
    output: Path | None,
    **settings: Any,
) -> None:
    """Simulate states and observations from MODEL, as CSV."""
    frame = ppl.simulate(ppl.load(model, constants), steps if count is None else count, **settings)
    text = frame.to_csv(index=False, lineterminator="\n")
    if output is None:
        click.echo(text, nl=False)
        return
    try:
        output.write_text(text, encoding="utf-8")
    except OSError as error:
        raise ppl.DataError(f"Cannot write {output}: {error.strerror}. Choose another path.") from None


@main.command()
def models() -> None:
    """List the bundled models."""
    for name, path in bundled_models().items():
        click.echo(f"{name:<24}{description(path)}")
