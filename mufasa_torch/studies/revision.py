"""Which results of a study depend on the library's defaults, and so on their revision."""

from mufasa_torch.studies.methods import Method

DEFAULTS_REVISION = 4
"""Raise this with each change of the default rule or the robust model that alters a study's
results. Results that record no revision are of revision 1."""


def uses_defaults(method: Method) -> bool:
    """Whether a method has the robust model or the default rule, as none of the paper's has."""
    if method.rule == "cokriging":
        return False
    return method.model.get("variant") != "paper" or method.has_default_rule
