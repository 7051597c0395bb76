"""`Controller`: live control, with its state in memory or in a folder."""

import copy
import json
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock, Timeout

from socp_ems.case.case import Case
from socp_ems.control.policies.memory import Memory
from socp_ems.devices.curves import curve_followers
from socp_ems.errors import EmsError, InputError
from socp_ems.io.storage.archive import read_archive, write_archive
from socp_ems.io.storage.atomic import make_folder
from socp_ems.live.site import LiveSite, without_nan
from socp_ems.live.state import LiveState
from socp_ems.simulation.run import configured

FORMAT = 2
KIND = "controller state"
STATE_FILE = "state.zip"
LOCK_SECONDS = 120


class Controller:
    """The controller that `simulate` runs, one step for each call of `step`.

    Args:
        case: The site. Its series are the history from which forecasts are learned.
        state: A folder in which each step is saved before it is answered, so that any process may take the
            next. If unset, the state is kept in memory.
        policy, network, forecast, demand_response: As for `simulate`.
        settings: Keys of a case file's `[run]` table, which replace those of the case.
    """

    def __init__(
        self,
        case: Case,
        state: str | PathLike[str] | None = None,
        policy: str = "mpc",
        network: str | None = None,
        forecast: Any = "krr",
        *,
        demand_response: bool | str = True,
        **settings: Any,
    ) -> None:
        case = configured(case, None, None, demand_response, settings | {"step_means": True})
        self._site = LiveSite(case, {"policy": policy, "network": network, "forecast": forecast})
        self._folder, self._threads = None if state is None else Path(state), threading.Lock()
        self._timeline = case.signals.timeline
        # What the state's numbers refer to. Ratings, prices and data may change from call to call.
        self._layout = {
            "buses": [len(case.network.buses), len(case.network.branches)],
            "devices": [[d.name, d.kind, d.gives_reactive_power, *d.phase_controls] for d in case.devices],
            "steps": self._timeline.tick_seconds,
        }
        regulators = [device for device in case.positioned if device.by_rule]
        self._autonomous = {device.name for device in (*regulators, *curve_followers(case.devices))}

    def step(self, message: Mapping[str, Any]) -> dict[str, Any]:
        """Decide the step that holds `message["time"]`.

        Args:
            message: The time, and what the site has measured. docs/live-control.md lists the keys.

        Returns:
            Plain JSON. `setpoints` holds each device's `p_kw` and `q_kvar`, positive when it feeds the grid,
            and its readings. They hold from `time` to `until`. `secure`, `causes` and `assumptions` give the
            verdict, `corrected` says whether the real-time layer acted, and `warnings` what else to look at.
        """
        with self._threads, self._locked():
            self._load()
            before = self._site.state
            answer, changed = self._site.step(message)
            if changed:
                state = self._site.state
                self._site.state = replace(
                    state, saved=json.loads(json.dumps(state.saved))
                )  # as if read back
                try:
                    self._save()
                except EmsError:
                    self._site.restore(before)
                    raise
            return copy.deepcopy(answer)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        if self._folder is None:
            yield
            return
        make_folder(self._folder)
        try:
            with FileLock(self._folder / "state.lock", timeout=LOCK_SECONDS):
                yield
        except Timeout:
            raise EmsError(
                f"{self._folder}: another call has held the state for {LOCK_SECONDS} s. End it, and call again."
            ) from None

    def _load(self) -> None:
        if self._folder is None or not (path := self._folder / STATE_FILE).exists():
            return
        header, tables = read_archive(path, KIND, FORMAT)
        if header["format"] == 1:
            header, tables = _from_format_1(header, tables)
        differing = {part for part, value in self._layout.items() if header["layout"][part] != value}
        if "devices" in differing and self._only_adds_local_control(header["layout"]["devices"]):
            differing.remove("devices")
            header["state"]["memory"] = Memory().to_json()  # that plan did not know of them
        if (header["state"]["origin"] - self._timeline.first_second) % self._timeline.tick_seconds:
            differing.add("steps")
        if differing:
            raise InputError(
                f"{path}: belongs to a case with other {' and '.join(sorted(differing))}. "
                "Use that case, or a new folder."
            )
        self._site.restore(LiveState(header["state"], **tables))

    def _only_adds_local_control(self, stored: list[list[Any]]) -> bool:
        """As when the state comes from the first release, which left out the controllers of a net."""
        present: Any = self._layout["devices"]
        kinds = {name: kind for name, kind, *_ in present}
        before, now = ([row for row in rows if row[0] not in self._autonomous] for rows in (stored, present))
        return before == now and all(kinds.get(name) == kind for name, kind, *_ in stored)

    def _save(self) -> None:
        if self._folder is not None:
            state = self._site.state
            header = {"layout": self._layout, "state": state.saved}
            tables = {"observed": state.observed, "told": state.told}
            write_archive(self._folder / STATE_FILE, KIND, FORMAT, header, tables)


def _from_format_1(
    header: dict[str, Any], tables: dict[str, pd.DataFrame]
) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """Format 1 knew series by their position, let NaN into answers, and kept no record of the last call."""
    layout, saved, observed, told = header["layout"], header["state"], tables["observed"], tables["told"]
    (origin, tick_seconds), labels = layout["steps"], layout["series"]
    call = {"second": origin + saved["tick"] * tick_seconds, "series": observed.iloc[-1].to_dict()}
    answer = saved["answer"] | {"assumptions": [], "setpoints": without_nan(saved["answer"]["setpoints"])}
    saved = saved | {"origin": origin, "call": call, "answer": answer}
    series = pd.Series([labels[int(column)] for column in told["column"]], dtype=object)
    told = pd.DataFrame({"series": series, "tick": told.tick.astype(int), "value": told.value})
    return {"layout": layout | {"steps": tick_seconds}, "state": saved}, {"observed": observed, "told": told}
