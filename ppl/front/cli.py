"""The command line. It imports nothing heavy until a command needs it."""

import gc
import json
import math
import re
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


def _pairs(_: Any, __: Any, values: tuple[str, ...]) -> dict[str, Any] | None:
    """NAME=VALUE, with commas between. What follows a comma and has no = continues a list."""
    pairs: dict[str, list[str]] = {}
    for value in values:
        name = None
        for part in re.findall(r"(?:\[(?:[^][]|\[[^][]*\])*\]|[^,])+", value):
            key, sign, text = part.partition("=")
            if not sign and name is None:
                raise click.BadParameter(f"{part!r} is not of the form NAME=VALUE.")
            if sign:
                pairs[name := key.strip()] = []
            pairs[name or ""].append((text if sign else part).strip())
    return {name: texts[0] if len(texts) == 1 else texts for name, texts in pairs.items()} or None


def _number(text: Any) -> Any:
    if isinstance(text, list):
        return list(map(_number, text))
    try:
        return json.loads(text) if text.startswith("[") else float(text)
    except (ValueError, RecursionError):
        raise click.BadParameter(f"{text!r} is not a number, or a list such as [1, 2].") from None


def _numbers(context: Any, option: Any, values: tuple[str, ...]) -> dict[str, Any] | None:
    pairs = _pairs(context, option, values) or {}
    return {name: _number(value) for name, value in pairs.items()} or None


def _layout(context: Any, option: Any, values: tuple[str, ...]) -> dict[str, Any] | None:
    """The options of `read_genotypes`."""
    words = {"true": True, "yes": True, "false": False, "no": False}
    known, layout = ("format", "rows", "header", "labels", "population", "extra_columns", "missing"), {}
    for name, text in (_pairs(context, option, values) or {}).items():
        if name not in known:
            raise click.BadParameter(f"{name!r} is not one of {', '.join(known)}.")
        is_count = name in ("rows", "extra_columns") and str(text).isdecimal()
        layout[name] = (
            int(text) if is_count else text if name == "missing" else words.get(str(text).lower(), text)
        )
    return layout or None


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
@click.option("--subset", type=float, help="The mean size of a mixture's pseudo-observed subset.")
@click.option("--thin", type=int, help="Iterations for each kept draw.")
@click.option("--states/--no-states", default=True, help="Whether to keep the paths.")
@click.option("--warmup", type=int, help="Iterations between the pilot and the first draw.")
@click.option("--chains", type=int, default=4, show_default=True)
@_numbers_option("--init", help="Where the search for the posterior starts.")
@click.option(
    "--columns", multiple=True, callback=_pairs, metavar="NAME=COLUMN", help="The data's name for a column."
)
@click.option(
    "--genotypes",
    multiple=True,
    callback=_layout,
    metavar="OPTION=VALUE",
    help="Settles a genotype file's layout.",
)
@_constants
@_seed
@click.option("--threads", type=int, help="By default, one for each core.")
@click.option("--progress/--no-progress", default=True, help="Whether to show a bar on a terminal.")
@click.option("--json", "as_json", is_flag=True, help="Print only the summary, as JSON.")
def infer(
    model: str,
    data: str,
    constants: dict[str, float] | None,
    genotypes: dict[str, Any] | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Fit MODEL to DATA, a CSV or genotype file, and print the plan and the summary."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ppl.ConvergenceWarning)
        fit = ppl.infer(
            ppl.load(model, constants),
            ppl.read_genotypes(data, **genotypes) if genotypes else data,
            **settings,
        )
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
    from ppl.front.model import kernels_of
    from ppl.language.advice import advice

    loaded = ppl.load(model, constants)
    for _, message in advice(kernels_of(loaded).program):
        click.echo(f"{message}\n", err=True)
    click.echo(f"ok: {loaded}")


@main.command()
@_model
@_constants
def explain(model: str, constants: dict[str, float] | None) -> None:
    """Show the pseudo-observations and full conditionals derived for MODEL."""
    click.echo(ppl.load(model, constants).explain())


@main.command()
@_model
@click.argument("count", metavar="[STEPS]", type=int, required=False)
@click.option("--steps", type=int, help="Rows to simulate, unless STEPS is given: 100, or one for each time.")
@click.option(
    "--times", metavar="T1,T2,...", help="The rows' times or dates, for a model with a time statement."
)
@_numbers_option("--sizes", help="The length of an axis, or a column's number of categories.")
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
    steps: int | None,
    times: str | None,
    constants: dict[str, float] | None,
    output: Path | None,
    **settings: Any,
) -> None:
    """Simulate states and observations from MODEL, as CSV."""
    rows = next((given for given in (count, steps) if given is not None), None if times else 100)
    frame = ppl.simulate(ppl.load(model, constants), rows, times=times and times.split(","), **settings)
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
        click.echo(f"{name:<28}{description(path)}")
