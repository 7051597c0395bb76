"""Sentences on how a file was read."""

from socp_ems.io.series.dates import DAY, HOUR


class Notes(list[str]):
    """Every sentence, in order. Some must also reach whoever runs a case."""

    def __init__(self) -> None:
        super().__init__()
        self.assumptions: list[str] = []
        self.warnings: list[str] = []

    def assume(self, sentence: str) -> None:
        """Values or times were inferred. A run lists this beside its verdict."""
        self.append(sentence)
        self.assumptions.append(sentence)

    def warn(self, sentence: str) -> None:
        """The reading may be wrong, and a setting decides."""
        self.append(sentence)
        self.warnings.append(sentence)


def duration(seconds: float) -> str:
    units = ((DAY, "d"), (HOUR, "h"), (60, "min"), (1, "s"))
    size, unit = next(pair for pair in units if max(seconds, 1) >= pair[0])
    return f"{seconds / size:.4g} {unit}"
