"""A case: a network, its devices, their series and a tariff, checked and put on one time grid."""
