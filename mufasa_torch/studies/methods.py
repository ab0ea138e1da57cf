"""The named methods, each a composition of a model and a rule that picks the next sample."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal


@dataclass(frozen=True)
class Method:
    """What a method's name stands for.

    Attributes:
        rule: What picks the samples. All but "cokriging" model with `MultiFidelityLVGP`.
        model: Keyword arguments of the model.
        fit: Keyword arguments of its `fit`.
        suggest: Keyword arguments of the rule.
        target_only: Whether the cheap sources are left out, of the start design too.
        budget_aware: Whether the rule is told what remains, and so never exceeds the budget.
    """

    rule: Literal["two-stage", "mfca", "cokriging", "space-filling"] = "two-stage"
    model: dict[str, Any] = field(default_factory=dict)
    fit: dict[str, Any] = field(default_factory=dict)
    suggest: dict[str, Any] = field(default_factory=dict)
    target_only: bool = False
    budget_aware: bool = False

    @property
    def has_default_rule(self) -> bool:
        return self.rule == "two-stage" and self.suggest.get("second_stage") is None

    @property
    def opens_without_target(self) -> bool:
        """Whether the start design may hold the other sources alone."""
        return self.has_default_rule and not self.target_only


def builtin_methods(goal: str) -> dict[str, Method]:
    """The methods that serve `goal`: the default, those of Table 1 or 2, and space filling."""
    model = {"variant": "paper"}

    def paper(second_stage: str, **options: Any) -> Method:
        stages = {"first_stage": "mmse" if goal == "fit" else "ei", "second_stage": second_stage}
        return Method(model=model, suggest=stages | options)

    fitting = {
        "mufasa-alpha": paper("variance"),
        "mufasa-beta": paper("variance", shuffle=True),
        "cokriging": Method("cokriging"),
    }
    optimising = {
        "mufasa-a": paper("ei"),
        "mufasa-m": paper("variance"),
        "mfca": Method("mfca", model=model),
    }
    return {
        "mufasa": Method(budget_aware=True),
        "sfgp": replace(paper("target"), target_only=True),
        "mf-lvgp-hf": paper("target"),
        **(fitting if goal == "fit" else optimising),
        "space-filling": Method("space-filling"),
    }
