"""The network models that `network=` names, and which of them a network allows."""

from socp_ems.case.case import Case
from socp_ems.errors import InputError, suggest
from socp_ems.system.power_system import PowerSystem

NETWORKS = ("socp", "reduced", "socp-active", "lp")
RADIAL_ONLY = ("socp", "socp-active")


def choose_model(case: Case, network: str | None) -> str:
    """Without a name: the SOCP on a balanced radial network, and the linearised AC model on any other."""
    loop = case.network.loop
    if network is None:
        return "reduced" if loop or case.network.phases else "socp"
    if network not in NETWORKS:
        raise InputError(f"There is no network model '{network}'. {suggest(network, NETWORKS)}")
    if network in RADIAL_ONLY and not case.network.has_balanced_model:
        raise InputError(
            f"The network model '{network}' needs a balanced net, which an OpenDSS circuit is not. Leave `network` "
            "out, or set it to 'reduced', to plan on all phases."
        )
    if loop and network in RADIAL_ONLY:
        raise InputError(
            f"The network model '{network}' needs a radial net. Leave `network` out, or set it to 'reduced', "
            f"to plan with the loops closed. {loop}"
        )
    return network


def modelled_system(system: PowerSystem, network: str) -> PowerSystem:
    """The system as this model takes it to be."""
    case = system.case
    if network == "lp":
        return PowerSystem(case, case.network.lumped(system.feeder.area_of_network_node))
    if network == "socp" and case.network.phases:
        return PowerSystem(case, case.network.balanced())
    return PowerSystem(case, case.network.resistive()) if network == "socp-active" else system
