"""The network as data: nodes, branches and sources, and how they are connected."""
