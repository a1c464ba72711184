"""What the compiler derived for a mixture, written out for a reader."""

from collections.abc import Iterator

from sympy import Symbol

from ppl.analysis.augmentation.clusters import Collapsed, Group
from ppl.analysis.augmentation.explanation import Explanation, Line, Section, written_out
from ppl.distributions.arrays import element
from ppl.language.program import Program

LEGEND = (
    "A statistic with no prefix is the cluster's, prior included, and row_ marks that of the row to be placed. "
    "log_rising(a, n) = log_gamma(a + n) - log_gamma(a). Missing values add nothing."
)


def explain_mixture(program: Program, collapsed: Collapsed) -> Explanation:
    labels = program.labels
    assert labels
    sections: list[Section] = [
        (
            (item.written or item).label,
            [
                ("prior", [Symbol((item.written or item).label), " ~ ", (item.written or item).distribution]),
                ("given the labels", ["slice sampled, with the clusters' parameters integrated out"]),
            ],
        )
        for item in program.priors
    ]
    pseudo = (
        "z is the partition of a random subset of the rows, whose size is Poisson; they are filtered first"
    )
    lines: list[Line] = [
        ("prior", [Symbol(labels.label), " ~ ", labels.distribution]),
        ("pseudo-observation", [pseudo]),
        (
            "marginal",
            ["log p(z) is the CRP's log probability of that partition, plus that of choosing the subset"],
        ),
    ]
    sections.append((labels.label, lines))
    sections += [
        (", ".join(item.label for item in group.members), list(_group(group))) for group in collapsed.groups
    ]
    rest: list[Line] = [(item.label, [terms]) for item, terms in collapsed.remainders.items() if terms != 0]
    if rest:
        sections.append(("Terms of the log predictive density that are the same in every cluster", rest))
    return written_out(sections, LEGEND)


def _group(group: Group) -> Iterator[Line]:
    for member in group.members:
        yield "prior", [Symbol(member.label), " ~ ", member.distribution]
    seen = dict.fromkeys(
        (use.observation.written or use.observation).distribution.family.name for use in group.uses
    )
    name = group.form.name if group.form else "Dirichlet"
    yield (
        "integrated out",
        [f"the {name} prior is conjugate to {' and '.join(seen) or 'its lack of observations'}"],
    )
    names = group.form.statistics if group.form else ()
    for use in group.uses:
        where: list = [" where ", use.when] * (use.when != 1)
        if group.counted:
            cell = element(Symbol("count"), *use.cell, use.amounts[0])
            yield "statistics", [f"{use.observation.label} adds ", use.amounts[1], " to ", cell, *where]
        for statistic, amount in zip(names, use.amounts, strict=False) if not group.counted else ():
            yield "statistics", [f"{use.observation.label} gives row_{statistic} = ", amount, *where]
    if group.form and not group.counted:
        held, added = ([Symbol(prefix + name, real=True) for name in names] for prefix in ("", "row_"))
        yield "log predictive", [group.form.log_gain(held, added)]
    else:
        yield (
            "predictive",
            [
                "(its category's count + its concentration) / (all counts + all concentrations), for each draw in turn"
            ],
        )
