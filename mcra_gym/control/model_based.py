"""Controllers that rest on a model of the system, and warn outside what it covers."""

from typing import Any, NamedTuple

from mcra_gym.control.interface import Controller, Setting
from mcra_gym.scenario import Scenario
from mcra_gym.scenario.coverage import Coverage, ModelWarning, facts_of
from mcra_gym.support import checks


class Scope(NamedTuple):
    """What a controller's model covers, and how it warns of the rest."""

    coverage: Coverage
    message: str  # with {names} for the keywords that are left out, or {gaps} for their values too
    category: type[Warning] = ModelWarning

    def warn(self, facts: dict[str, Any]) -> None:
        if names := self.coverage.gaps(facts):
            gaps = "; ".join(self.coverage.explain(name, facts[name]) for name in names)
            checks.warn(self.message.format(names=", ".join(names), gaps=gaps), self.category)

    def warn_of(self, setting: Setting) -> None:
        """For a model that tells the classes apart, and so must cover each."""
        for each in setting.members:
            self.warn(facts_of(each))


class ModelBased(Controller):
    """Its `reset` checks the public keywords, and whoever runs it checks the hidden ones."""

    def _scope(self, setting: Setting) -> Scope:
        raise NotImplementedError


def model_scope(controller: Controller, coverage: Coverage) -> Scope:
    name = type(controller).__name__
    return Scope(coverage, f"the model of {name} leaves out {{names}}, so it may be a weak rival")


def warn_of_hidden_gaps(controller: Controller, scenario: Scenario) -> None:
    """Check the keywords that `controller` is not told, without showing them to it."""
    if isinstance(controller, ModelBased):
        setting = Setting.of(scenario)
        scope, public = controller._scope(setting), facts_of(setting)
        hidden = {name: value for name, value in facts_of(scenario).items() if name not in public}
        if scenario.schedule and "burst_utilization" in scope.coverage.spans:
            hidden["burst_utilization"] = scenario.utilization
        Scope.warn(scope, hidden)
