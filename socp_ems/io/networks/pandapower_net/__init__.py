"""A pandapower net's tables as a `Network`: what each column means, and what is refused."""
