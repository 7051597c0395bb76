"""The time and size within which an OpenDSS script is opened."""

MAX_SECONDS = 120  # to read the files, and again to run them
MAX_MEMORY_BYTES = 4_000_000_000
MAX_TOTAL_BYTES = 500_000_000  # a SMART-DS feeder has hundreds of yearly load shapes
MAX_LINES = 2_000_000
MAX_REDIRECTS = 20_000
MAX_REDIRECT_DEPTH = 50
MAX_PARAMETERS = 10_000  # on one line; an array counts as one
MAX_VARIABLE_CHARACTERS = 1_000_000  # that variables add to one value
MAX_POINTS = 10_000_000  # in one curve
MAX_CONDUCTORS = 1_000  # also of windings, capacitor steps and the like
