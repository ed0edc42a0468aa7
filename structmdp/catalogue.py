"""The built-in models by name.

They are plug-ins: each imports `structmdp` as a user's model does, and is known here only by the
name of its module, which is loaded when someone asks for it.
"""

import importlib
from typing import Any, NamedTuple

import structmdp as sm


class Entry(NamedTuple):
    module: str
    attribute: str
    summary: str

    def load(self) -> Any:
        return getattr(importlib.import_module(self.module), self.attribute)

    def beside(self, name: str) -> Any:
        """Another module of the model's folder."""
        return importlib.import_module(f"{self.module.rpartition('.')[0]}.{name}")


def _paper(folder: str, summary: str) -> Entry:
    return Entry(f"mdp_models.{folder}.model", "system", summary)


PAPERS = {
    "costly-channels": _paper("costly_channels", "Wu et al.: users share costly channels"),
    "packet-sizes": _paper("packet_sizes", "Zhou and Saad: updates that span several packets"),
    "channel-aware": _paper("channel_aware", "Dedhia and Moharir: scheduling on channel state"),
    "heterogeneous-channels": _paper(
        "heterogeneous_channels", "Zou et al.: sources matched to unlike channels"
    ),
    "correlated-sources": _paper(
        "correlated_sources", "Tong, Fu and Han: one update refreshes its neighbours"
    ),
}


def _classic(module: str, attribute: str, summary: str) -> Entry:
    return Entry(f"mdp_models.classics.{module}", attribute, summary)


CLASSICS = {
    "inventory": _classic("inventory", "inventory", "(s, S) inventory with a fixed order cost"),
    "lost-sales": _classic("factored", "lost_sales", "Zipkin's lost sales, with a lead time"),
    "perishable": _classic("factored", "perishable", "De Moor et al.: stock that expires"),
    "car-rental": _classic("factored", "car_rental", "Jack's car rental: two lots"),
    "replacement": _classic("replacement", "replacement", "When to replace a wearing machine"),
    "admission": _classic("queues", "admission", "M/M/1 admission control"),
    "service-rate": _classic("queues", "service_rate", "M/M/1 service-rate control"),
    "routing": _classic("queues", "routing", "Routing arrivals to two queues"),
    "tandem": _classic("queues", "tandem", "Two queues in series; the first server may idle"),
    "c-mu": _classic("queues", "c_mu", "One server and two classes of job"),
    "slow-server": _classic("queues", "slow_server", "One queue, a fast and a slow server"),
    "energy-harvesting": _classic("sensors", "energy_harvesting", "Updates on harvested energy"),
    "random-arrivals": _classic(
        "sensors", "random_arrivals", "Hsu's arm: updates arrive at random"
    ),
    "gilbert-elliott": _classic("sensors", "gilbert_elliott", "A two-state channel as an arm"),
    "hidden-channels": _classic(
        "channels", "hidden_channels", "Which hidden Markov channel to sense"
    ),
    "abandonment": _classic("sharing", "abandonment", "One server, and jobs that lose patience"),
    "index-routing": _classic(
        "sharing", "index_routing", "Routing arrivals to any number of queues"
    ),
    "shared-battery": _classic("sharing", "shared_battery", "Sensors on one battery"),
}

CATALOGUE = PAPERS | CLASSICS


def builtin(name: str) -> Any:
    """The `Family` of a built-in model: `builtin("packet-sizes")()` is its default instance."""
    if name not in CATALOGUE:
        raise sm.InputError(
            f"There is no built-in model {name!r}. There are: {', '.join(CATALOGUE)}."
        )
    return CATALOGUE[name].load()
