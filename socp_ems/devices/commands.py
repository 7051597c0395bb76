"""What a device is told to do in one step, and the keys that the engine itself reads or writes.

Any other key belongs to one device, which declares it with `ModelBuilder.command` and reads it in `step`.
"""

Command = dict[str, float]

# The setpoints. Positive power feeds the grid.
P_KW = "p_kw"
Q_KVAR = "q_kvar"  # only with `gives_reactive_power`
POSITION = "position"  # of a tap changer or a capacitor bank, which has neither of those

# The engine adds these, so no device may declare them.
FOLLOW_RULE = "follow_rule"  # stands in for the command of its `rule`, which is what `step` then receives
CAP_KW = "cap_kw"  # with `shed_order`: draw no more than this
METER_KW = "meter_kw"  # with `tracks_meter`: the planned import of its meter
CORRECTED = "corrected"  # beside METER_KW: the real-time layer has set its mean power over the step
RESERVED = (FOLLOW_RULE, CAP_KW, METER_KW, CORRECTED)

# A device adds these, and the engine knows what they mean.
BY_RULE = "by_rule"  # a store's rule gave the command, so it has no target for the end of the day
AUTOMATIC = "automatic"  # in place of POSITION: its own controller acts
CURTAILED_KW = "curtailed_kw"  # with `can_curtail`: planned curtailment. Above zero, P_KW is a cap
MISSED_KWH = "missed_kwh"  # the need that the plan leaves unmet, for the notice of an outage
HEAT_KW = "heat_kw"  # feed so much to its heat circuit. The plant overwrites it to close that balance
GAS_KW = "gas_kw"  # likewise for gas
RUNNING = "running"  # of a generator that can stop: 1 keeps it on even without power

# Only where the case has customers' meters.
PLANNED_KW = "planned_kw"  # of such a meter: its planned import
RESTS = "rests"  # of a store: it stays idle, whatever the limits of its meter

# The engine tells the built-in units of an island. Plans put these into their states.
FORMS_GRID = "forms_grid"  # it holds the voltage, and so must run. Also a key of its command, and a reading
IN_ISLAND = "in_island"  # a store's charge may be all that there is to serve the load
