"""Pricing rules: how the eNodeB picks prices, and how a UE answers them."""

from rapnet import plugins
from rapnet.errors import InputError, suggest
from rapnet.protocol.rules.base import Rule
from rapnet.protocol.rules.ladder import LadderRule
from rapnet.protocol.rules.paper import PaperRule
from rapnet.scenario.spec import Scenario


def find_rule(name: str, given: plugins.Plugins = ()) -> type[Rule]:
    builtin: dict[str, type[Rule]] = {"paper": PaperRule, "ladder": LadderRule}
    return plugins.find("rapnet.rules", name, Rule, builtin, given)


def check_rule(scenario: Scenario) -> None:
    settings = scenario.protocol
    rule = find_rule(settings.rule, scenario.plugins)
    if settings.on_missing == "stale" and not rule.takes_stale_bids:
        raise InputError(
            f"protocol: on_missing = 'stale' cannot work with the {settings.rule} rule, because an "
            "old bid says nothing of new prices; use 'retry', or --rule paper"
        )
    if rule.known_options is not None:
        for key in settings.options:
            if key not in rule.known_options:
                fix = suggest(key, rule.known_options) if rule.known_options else "it has none"
                raise InputError(f"protocol: the {settings.rule} rule has no option {key!r}; {fix}")
