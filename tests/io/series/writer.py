"""Writes a known series in a random combination of the layouts that the reader knows."""

import csv
import gzip
import io
import zipfile
from dataclasses import dataclass, field

import numpy as np
import openpyxl
import pandas as pd

ZONE = "Europe/Berlin"
# A plain week, both changes of the clock, days that read either way round, and the turn of a month and a year.
FIRST_DAYS = ["2024-05-14", "2024-03-30", "2024-10-26", "2024-02-03", "2024-01-31", "2023-12-30"]
DATES = ["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%b-%Y", "%Y/%m/%d"]
CLOCKS = ["%H:%M", "%H:%M:%S", "%I:%M %p"]
TIME_FORMS = [
    "stamp", "offset", "utc", "unix", "two columns", "range", "from and to", "end", "named end", "end with offset",
    "to 24:00", "period", "hour and interval", "calendar",
]  # fmt: skip
SHAPES = [
    "wide",
    "long",
    "registers",
    "day rows",
    "stamps across",
    "hours across",
    "undated",
    "typical",
    "nem12",
    "epw",
]


@dataclass
class Export:
    truth: pd.Series
    column: str = "Meter"
    given: dict = field(default_factory=dict)  # what a user would say unasked
    answers: dict = field(default_factory=dict)  # the true value of each setting that the reader may ask for
    choices: dict = field(default_factory=dict)
    data: bytes = b""


class Writer:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.choices = {}

    def pick(self, name, options):
        self.choices[name] = options[self.rng.integers(len(options))]
        return self.choices[name]

    def chance(self, name, share=0.3):
        self.choices[name] = bool(self.rng.random() < share)
        return self.choices[name]

    def write(self):
        shape = self.pick("shape", ["wide"] * 6 + ["long"] * 2 + SHAPES)
        minutes = 60 if shape == "epw" else self.pick("minutes", [15, 30, 60])
        # These layouts have the same number of values on each day.
        is_steady = shape in ("day rows", "typical", "nem12", "epw")
        first = (
            "2023-01-31"
            if shape in ("typical", "epw")
            else self.pick("day", FIRST_DAYS[:: 1 + 2 * is_steady])
        )
        first = pd.Timestamp(first) + pd.Timedelta(days=int(shape == "hours across"))
        end = first + pd.Timedelta(days=1 if shape == "hours across" else 3)
        self.step = pd.Timedelta(minutes=minutes)
        times = pd.date_range(first, end, freq=self.step, tz=ZONE, inclusive="left")
        self.export = export = Export(pd.Series(self.rng.integers(100, 900, len(times)) / 4, times))
        self.date, self.clock = self.pick("date", DATES), self.pick("clock", CLOCKS)
        export.answers = {"day_first": not self.date.startswith("%m")}
        rows = getattr(self, shape.replace(" ", "_"))()
        export.data = self.text(rows, ",", ".") if shape in ("nem12", "epw") else self.save(rows)
        export.choices = self.choices
        return export

    # Each shape gives rows of cells. Floats are the values, and get the file's decimal mark later.

    def wide(self):
        kind = self.pick("values", ["plain", "plain", "total", "coarse", "sun", "sun without rows"])
        export, truth, forms = self.export, self.export.truth, TIME_FORMS
        values, step = truth, self.step
        if kind == "total":
            values = pd.Series(5e4 + np.r_[0, truth.cumsum()], truth.index.union([truth.index[-1] + step]))
            if self.chance("reset"):
                values.iloc[30:] -= values.iloc[29]
            export.given["cumulative"], forms = True, TIME_FORMS[:5]
        elif kind == "coarse" and step.seconds > 900:
            step = pd.Timedelta(minutes=15)
            values = truth.reindex(
                pd.date_range(truth.index[0], periods=len(truth) * (self.step // step), freq=step)
            )
        elif kind.startswith("sun"):
            hours = truth.index.hour + truth.index.minute / 60
            export.truth = (400 * np.sin((hours - 5.5) / 14 * np.pi).to_numpy().clip(0) + 0 * truth).round()
            values = export.truth.mask(export.truth == 0)
            if kind == "sun without rows":
                values, forms = values.dropna(), TIME_FORMS[:7]
        names, times = self.times(values.index, step, forms)
        blank = self.pick("blank", ["", "-", "NaN", "n/a"])
        rows = [
            [*time, 1.5, blank if value != value else value]
            for time, value in zip(times, values, strict=True)
        ]
        return self.table(names, ["Spare", "Meter"], rows)

    def long(self):
        names, times = self.times(self.export.truth.index, self.step, TIME_FORMS)
        pairs = [
            ([*time, "Other", "ok", value + 1], [*time, "Meter", "ok", value])
            for time, value in zip(times, self.export.truth, strict=True)
        ]
        parts = zip(*pairs, strict=True) if self.chance("by key", 0.5) else pairs
        return self.table([*names, "Point", "Quality"], ["Value"], [row for part in parts for row in part])

    def registers(self):
        truth = self.export.truth
        names, times = self.times(truth.index, self.step, TIME_FORMS)
        rows, is_long = [], self.chance("registers in rows", 0.5)
        for time, value, is_day in zip(times, truth, truth.index.hour.isin(range(7, 22)), strict=True):
            tariff = "Day" if is_day else "Night"
            if is_long:
                rows += [[*time, f"Meter {tariff}", value], [*time, f"Export {tariff}", 0.5]]
            else:
                rows.append([*time, value, ""] if is_day else [*time, "", value])
        if is_long:
            return self.table([*names, "Register"], ["Volume"], rows)
        return [[*names, "Meter Day", "Meter Night"], *rows]

    def day_rows(self):
        truth = self.export.truth
        days = truth.groupby(truth.index.normalize())
        first = next(iter(days))[1].index
        slots = self.pick("slots", ["starts", "ends", "numbers"])
        names = {
            "starts": first.strftime("%H:%M"),
            "ends": (first + self.step).strftime("%H:%M"),
            "numbers": [f"P{number + 1}" for number in range(len(first))],
        }[slots]
        return [["Date", "Name", *names], *([f"{day:{self.date}}", "Meter", *values] for day, values in days)]

    def stamps_across(self):
        truth = self.export.truth
        return [
            ["Sensor", "Unit", *(time.isoformat() for time in truth.index)],
            ["Other", "kWh", *(truth + 1)],
            ["Meter", "kWh", *truth],
        ]

    def hours_across(self):
        truth = self.export.truth
        title = ["Market", "Issued 13/01/2020 - 13:00", "", f"{truth.index[0]:{self.date}}"]
        return [
            title,
            [],
            ["", *map(str, range(1, len(truth) + 1))],
            ["Other", *(truth + 1)],
            ["Meter", *truth],
        ]

    def undated(self):
        truth = self.export.truth
        self.export.answers |= {"start": truth.index[0], "step_minutes": self.step.seconds // 60}
        return [["Spare", "Meter"], *([1.5, value] for value in truth)]

    def typical(self):
        truth = self.export.truth
        self.export.given["year"] = 2023
        years = {1: 1988, 2: 1975}
        index = pd.DatetimeIndex(
            [time.replace(year=years[time.month]) for time in truth.index.tz_localize(None)]
        )
        names, times = self.times(index, self.step, ["stamp", "two columns", "to 24:00", "calendar", "end"])
        return self.table(
            names, ["Meter"], [[*time, value] for time, value in zip(times, truth, strict=True)]
        )

    def nem12(self):
        truth, self.export.column = self.export.truth, "E1"
        rows = [["100", "NEM12", "202401010000", "FROM", "TO"]]
        for suffix, values in (("B1", truth + 1), ("E1", truth)):
            rows.append(
                ["200", "NMI1", "B1E1", "1", suffix, "N1", "M1", "kWh", str(self.step.seconds // 60), ""]
            )
            for day, part in values.groupby(values.index.normalize()):
                rows.append(["300", f"{day:%Y%m%d}", *part, "A", "", "", "20240101000000", ""])
        return [*rows, ["900"]]

    def epw(self):
        self.export.column, self.export.given["year"] = "GHI", 2023
        rows = [["LOCATION", "Nowhere", "-", "DEU", "made up", "0", "52.4", "13.1", "1.0", "40"]]
        rows += [["COMMENTS 1", "none"], ["DATA PERIODS", "1", "1", "Data", "Sunday", "1/31", "2/2"]]
        for time, value in self.export.truth.items():
            date = [str(part) for part in (1985 + 3 * time.month, time.month, time.day, time.hour + 1, 60)]
            rows.append([*date, "?9?9", *[5.0] * 7, value, *[9999.0] * 21])
        return rows

    def times(self, index, step, forms):
        """The names of the time columns, and their cells in each row."""
        form, stamp, ends = self.pick("times", forms), f"{self.date} {self.clock}", index + step
        day, wall = index.strftime(self.date), index.tz_localize(None)
        minutes = wall.hour * 60 + wall.minute
        end_minutes = minutes + step.seconds // 60
        columns = {
            "stamp": lambda: {"Time": index.strftime(stamp)},
            "offset": lambda: {"Time": index.strftime("%Y-%m-%dT%H:%M:%S%z")},
            "utc": lambda: {"Time (UTC)": index.tz_convert("UTC").strftime(stamp)},
            "unix": lambda: {"timestamp": index.as_unit("s").asi8},
            "two columns": lambda: {"Date": day, "Time": index.strftime(self.clock)},
            "range": lambda: {"MTU": index.strftime(stamp) + " - " + ends.strftime(stamp)},
            "from and to": lambda: {"From": index.strftime(stamp), "To": ends.strftime(stamp)},
            "end": lambda: {"Time": (ends if self.chance("new clock", 0.5) else wall + step).strftime(stamp)},
            "named end": lambda: {"Interval end": ends.strftime(stamp)},
            "end with offset": lambda: {"Time": ends.strftime("%Y-%m-%dT%H:%M:%S%z")},
            "to 24:00": lambda: {
                "Date": day,
                "Time": [f"{end // 60:02}:{end % 60:02}" for end in end_minutes],
            },
            "period": lambda: {"Date": day, "Period": (index - index.normalize()) // step + 1},
            "hour and interval": lambda: {
                "Date": day,
                "Delivery Hour": wall.hour + 1,
                **(
                    {"Delivery Interval": wall.minute * 60 // step.seconds + 1} if step.seconds < 3600 else {}
                ),
            },
            "calendar": lambda: {
                name: getattr(wall, name.lower()) for name in ("Year", "Month", "Day", "Hour", "Minute")
            },
        }[form]()
        self.export.answers["stamps"] = "end" if "end" in form.split() else "start"
        return list(columns), [list(map(str, cells)) for cells in zip(*columns.values(), strict=True)]

    def table(self, labels, names, rows):
        if self.chance("newest first", 0.2):
            rows = rows[::-1]
        empty, count = [""] * len(labels), len(names)
        header = {
            "names": [[*labels, *names]],
            "units": [[*labels, *names], [*empty, *["kW"] * count]],
            "device": [
                [*empty, *["Box"] * count],
                [*empty, *names],
                [*empty, *["Analog"] * count],
                [*labels, *["[kW]"] * count],
            ],
        }[self.pick("header", ["names", "names", "units", "device"])]
        if self.chance("preamble"):
            period = [
                ["Reading Start", f"{self.export.truth.index[0]:{self.date} %H:%M}"],
                ["Total Usage", "12"],
            ]
            header = [["Account", "0000012345"], *period, *[[]] * self.chance("empty line", 0.5), *header]
        footer = [[], ["Total", "99"], ["Made on 2025-01-01 at 10:00"]] * self.chance("footer")
        return [*header, *rows, *footer]

    def save(self, rows):
        if self.chance("workbook", 0.05):
            book, file = openpyxl.Workbook(), io.BytesIO()
            for row in rows:
                book.active.append(row)
            book.save(file)
            return file.getvalue()
        separator, mark = self.pick("marks", [",.", ";,", ";.", "\t.", "\t,", ",,", "|."])
        self.export.answers["decimal"] = mark
        return self.text(rows, separator, mark)

    def text(self, rows, separator, mark):
        width = max(map(len, rows)) + self.pick("trailing", [0, 0, 1, 25])
        pad = self.choices["trailing"] > 0
        file = io.StringIO()
        quoting = csv.QUOTE_ALL if self.chance("quoted", 0.2) else csv.QUOTE_MINIMAL
        writer = csv.writer(
            file, delimiter=separator, quoting=quoting, lineterminator=self.pick("eol", ["\n", "\r\n"])
        )
        for row in rows:
            cells = [f"{cell:.2f}".replace(".", mark) if isinstance(cell, float) else cell for cell in row]
            writer.writerow(cells + [""] * (width - len(cells)) * pad)
        data = file.getvalue().encode(self.pick("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
        packing = self.pick("packing", ["none"] * 6 + ["gz", "zip"])
        if packing == "zip":
            with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
                archive.writestr("export.csv", data)
            return packed.getvalue()
        return gzip.compress(data) if packing == "gz" else data
