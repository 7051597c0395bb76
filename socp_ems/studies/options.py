"""The options of a study: its arguments, and behind them its table in the case file."""

from typing import Any, TypeVar

from socp_ems.case.case import Case
from socp_ems.devices.parameters import Parameters
from socp_ems.simulation.run import configured

P = TypeVar("P", bound=Parameters)


def with_options(case: Case, table: str, model: type[P], keywords: dict[str, Any]) -> tuple[Case, P]:
    """Keywords that are no options of the study replace the case's settings. None stands for not given."""
    given = {key: value for key, value in keywords.items() if value is not None}
    case = configured(case, None, None, True, {k: v for k, v in given.items() if k not in model.model_fields})
    own = case.inputs.studies.get(table) or model()
    stated = {name: getattr(own, name) for name in own.model_fields_set}
    return case, model(**stated | {k: v for k, v in given.items() if k in model.model_fields})
