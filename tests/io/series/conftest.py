import pandas as pd
import pytest


@pytest.fixture
def export(tmp_path):
    """Saves text, or a series or table with stamps on its local clock."""

    def save(content, name="data.csv", **options):
        if not isinstance(content, str):
            content = pd.DataFrame(content).tz_localize(None).rename_axis("time").to_csv(**options)
        (tmp_path / name).write_text(content, encoding="utf-8")
        return tmp_path / name

    return save
