"""Which results of a study depend on the library's defaults, and so on their revision."""

from mufasa_torch.studies.methods import Method

DEFAULTS_REVISION = 2
"""Raise this with each change of the default rule or the robust model that alters a study's
results. Results that record no revision are of revision 1."""


def uses_defaults(method: Method) -> bool:
    """Whether a method has the robust model or the default rule, as none of the paper's has."""
    if method.rule == "cokriging":
        return False
    names_its_rule = method.rule != "two-stage" or method.suggest.get("second_stage") is not None
    return method.model.get("variant") != "paper" or not names_its_rule
