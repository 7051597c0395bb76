"""What a pandapower net gives a case beside its network: devices, profiles and a tariff."""
