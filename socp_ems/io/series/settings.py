"""The settings that decide what a series file leaves open."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from socp_ems.io.series.dates import FIRST_YEAR, LAST_YEAR


class ReadSettings(BaseModel):
    """How to read a series file. What is not set is found from the file, or asked for by name."""

    model_config = ConfigDict(extra="forbid")

    encoding: str | None = Field(None, description="The text encoding, such as 'cp1250'.")
    separator: str | None = Field(
        None, pattern=r'^[^"\r\n]$', description="The character between columns; ' ' for any run of spaces."
    )
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark.")
    missing: float | None = Field(None, description="A number that stands for no value, such as -999.")
    sheet: str | None = Field(None, description="The sheet of a workbook, or the file in a zip archive.")
    header_line: int | None = Field(
        None, ge=0, description="The line of the column names; 0 if there is none."
    )
    time_column: str | None = Field(None, description="The column with the dates, if there are several.")
    day_first: bool | None = Field(None, description="Whether 03/02/2024 is 3 February (true) or 2 March.")
    stamps: Literal["start", "end"] | None = Field(
        None, description="Whether a time stamp starts or ends its interval."
    )
    daylight_saving: bool | None = Field(
        None, description="Whether the file's clock changes with its zone's (true) or keeps standard time."
    )
    start: datetime | None = Field(
        None, description="When the first row starts, for a table without dates or a typical year."
    )
    step_minutes: float | None = Field(
        None,
        ge=1 / 60,
        le=1440,
        description="The length of a row in a table without dates, or the step for a logger's averages.",
    )
    max_gap_minutes: float = Field(
        180, ge=0, le=1_000_000, description="The longest gap that is filled; a longer one is refused."
    )
    gaps: Literal["zero", "interpolate"] | None = Field(
        None, description="What a step without a value means. If unset: zero for the sun at night."
    )
    cumulative: bool | None = Field(
        None, description="Whether the values are a running total, whose differences are wanted."
    )
    energy: bool | None = Field(
        None, description="Whether a value is the energy of its row, and so is shared among finer steps."
    )
    year: int | None = Field(None, ge=FIRST_YEAR, lt=LAST_YEAR, description="Move the series to this year.")
    keep: Literal["weekday", "date"] | None = Field(
        None, description="What `year` keeps. If unset: the date for sun and weather, else the weekday."
    )
