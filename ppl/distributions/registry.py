"""Every family that a model can name."""

from ppl.distributions import families, joint_families
from ppl.distributions.families import Family

FAMILIES = {
    family.name: family
    for module in (families, joint_families)
    for family in vars(module).values()
    if isinstance(family, Family) and family.public
}
BY_CODE = {
    family.code: family
    for family in (named.on_one_turn or named for named in FAMILIES.values())
    if family.code is not None
}
