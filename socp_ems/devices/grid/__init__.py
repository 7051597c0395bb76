"""Equipment of the network itself, which takes whole positions."""
