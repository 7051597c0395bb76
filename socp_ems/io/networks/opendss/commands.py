"""Vetting the commands of a script, one at a time.

No line reaches the engine as it was written. Each is written anew, with the class and every property named
in full, so the engine cannot read it otherwise than it was vetted.
"""

from socp_ems.errors import InputError, suggest
from socp_ems.io.networks.opendss import limits, policy
from socp_ems.io.networks.opendss.data_files import DataFiles
from socp_ems.io.networks.opendss.files import Files
from socp_ems.io.networks.opendss.language import Names, Parameter, joined, language, quoted, shown
from socp_ems.io.networks.opendss.variables import Variables

_SOLVE_NOTE = "The script's solves in other modes than snapshot were not run"
_SCRIPT_NOTE = "Distribute and Rephase write script files, and were not run"


class Vetter:
    """Follows what the meaning of a command depends on: the active element and the solution mode."""

    def __init__(self, files: Files, data: DataFiles, variables: Variables) -> None:
        self._files = files
        self._data = data
        self._variables = variables
        self._language = language()
        self._class = ""
        self._element = ""
        self._just_edited = False
        self._snapshot_mode = True
        self.has_circuit = False
        self.notes: list[str] = []  # about the last command

    def vet(self, verb: str, parameters: list[Parameter]) -> list[str]:
        """The commands to run in place of this one. `verb` is empty for `Line.a.length=2` and `length=2`."""
        self.notes = []
        if verb in ("more", "m", "~"):
            return self._more(parameters)
        if not verb:
            return self._assign(parameters)
        self._just_edited = False
        if verb in ("new", "edit", "batchedit"):
            return self._define(verb, parameters)
        if verb in ("set", "solve", "solveall"):
            return self._set_or_solve(verb, parameters)
        if verb in ("clear", "clearall"):
            self.has_circuit = False
            self._class = self._element = ""
            return ["clear"]
        if verb in policy.ELEMENT_COMMANDS:
            return self._act_on_element(verb, parameters)
        if verb in policy.EDITING_COMMANDS:
            return [self._edit_along_feeder(verb, parameters)]
        if verb in policy.CIRCUIT_COMMANDS:
            return [_as_written(verb, parameters)]
        if verb in policy.SOLVING_COMMANDS:
            return self._in_snapshot_mode(_as_written(verb, parameters))
        if verb == "estimate":  # AllocateLoads, and then a report
            return ["allocateloads"]
        if verb in policy.SCRIPT_WRITING_COMMANDS:
            self.notes.append(_SCRIPT_NOTE)
            return []
        if verb in policy.SKIPPED_COMMANDS:
            return []
        reason = "would start a program" if verb == "doscmd" else "is not known to be safe"
        raise InputError(f"the command '{verb}' {reason}. Remove the line.")

    def _define(self, verb: str, parameters: list[Parameter]) -> list[str]:
        target = self._target(verb, parameters)
        if self._class == "circuit":
            self._class, self._element = "vsource", "source"
            if verb != "new":  # OpenDSS ignores it
                return []
            self.has_circuit = True
            self._snapshot_mode = True
        self._just_edited = True
        return [f"{verb} {target} {self._properties(self._class, parameters[1:])}".rstrip()]

    def _more(self, parameters: list[Parameter]) -> list[str]:
        if not self._element or self._class == "circuit":
            raise InputError("has no element to continue. Define one before it, with New or Edit.")
        properties = self._properties(self._class, parameters)
        # Other commands can change the engine's active class, so after them the element is named again.
        start = "~" if self._just_edited else f"edit {quoted(f'{self._class}.{self._element}')}"
        self._just_edited = True
        return [f"{start} {properties}".rstrip()]

    def _assign(self, parameters: list[Parameter]) -> list[str]:
        (name, value), *rest = parameters
        element, _, name = name.rpartition(".")
        if element:
            self._activate(element)
        return self._more([(name, value), *rest])

    def _act_on_element(self, verb: str, parameters: list[Parameter]) -> list[str]:
        target = self._target(verb, parameters)
        return [_as_written(f"{verb} {target}", parameters[1:])]

    def _target(self, verb: str, parameters: list[Parameter]) -> str:
        if not parameters or not "object".startswith(parameters[0][0].lower()[:6]):
            raise InputError(f"'{verb}' needs an element first. Write it as in '{verb} Line.name'.")
        self._activate(parameters[0][1])
        return quoted(f"{self._class}.{self._element}")

    def _activate(self, full_name: str) -> None:
        class_name, dot, element = full_name.partition(".")
        if dot:
            self._select_class(class_name)
        elif not self._class:
            raise InputError(f"'{shown(full_name)}' lacks its class. Write it as in 'Line.name'.")
        self._element = self._variables.expand(element if dot else full_name)
        self._just_edited = False

    def _select_class(self, name: str) -> None:
        known = ["circuit", *self._language.classes]
        if name.lower() not in known:
            raise InputError(
                f"'{shown(name)}' is not an OpenDSS class. {suggest(shown(name).lower(), known)}"
            )
        self._class = name.lower()

    def _properties(self, class_name: str, parameters: list[Parameter]) -> str:
        kept = []
        for name, value in self._language.properties(class_name).resolve(parameters):
            if name in policy.LIBRARY_PROPERTIES:
                if value.lower() == "none":
                    continue
                raise InputError(
                    f"'{name}' would load the library '{shown(value)}', which can run any code. Remove it, and "
                    "use one of the models built into OpenDSS."
                )
            if name in policy.SKIPPED_PROPERTIES:
                continue
            if name == "action" and value.lstrip().lower().startswith(policy.WRITING_ACTIONS):
                continue
            kept.append((name, self._value(name, value)))
        return joined(kept)

    def _value(self, name: str, value: str) -> str:
        if name in policy.TEXT_FILE_PROPERTIES:
            return self._data.copy(value, binary=False)
        if name in policy.BINARY_FILE_PROPERTIES:
            return self._data.copy(value, binary=True)
        if name in policy.POINT_COUNTS:
            self._check_count(name, value, limits.MAX_POINTS)
        elif name in policy.CONDUCTOR_COUNTS:
            self._check_count(name, value, limits.MAX_CONDUCTORS)
        return self._data.array(value)

    def _check_count(self, name: str, value: str, limit: int) -> None:
        if not 0 <= self._language.number(value) <= limit:
            raise InputError(f"'{name}' is {shown(value)}. Give a number from 0 to the limit of {limit:,}.")

    def _edit_along_feeder(self, verb: str, parameters: list[Parameter]) -> str:
        class_name, names = policy.EDITING_COMMANDS[verb]
        kept = []
        for name, value in Names(f"a parameter of {verb}", names).resolve(parameters):
            if name == "editstring":
                value = self._properties(class_name, self._language.split(value))
            elif any(character in value for character in "=, \t"):
                # The engine pastes these names into commands of its own.
                raise InputError(f"'{shown(value)}' is not a plain name. Correct '{name}'.")
            if value:
                kept.append((name, value))
        return f"{verb} {joined(kept)}"

    def _set_or_solve(self, verb: str, parameters: list[Parameter]) -> list[str]:
        if verb == "solve" and [value.lower() for name, value in parameters[:1] if not name] == ["all"]:
            parameters = parameters[1:]
        options = self._language.options.resolve(parameters)
        commands = [
            f"set {name}={quoted(kept)}" for name, value in options if (kept := self._option(name, value))
        ]
        return commands if verb == "set" else commands + self._in_snapshot_mode("solve")

    def _option(self, name: str, value: str) -> str | None:
        """The value to set in the engine, if any."""
        if name in policy.CIRCUIT_OPTIONS:
            return self._data.array(value)
        if name == "mode":
            self._snapshot_mode = value.lower().startswith("s")
            return "snapshot" if self._snapshot_mode else None
        if name == "frequency":  # in other modes it is that of a harmonic
            return value if self._snapshot_mode else None
        if name == "datapath":
            self._files.change_folder(value)
        elif name in ("object", "element"):
            self._activate(value)
        elif name in ("class", "type"):
            self._select_class(value)
            self._element = ""
        elif name not in policy.SKIPPED_OPTIONS:
            raise InputError(f"the option '{name}' is not known to be safe. Remove it.")
        return None

    def _in_snapshot_mode(self, command: str) -> list[str]:
        if self._snapshot_mode:
            return [command]
        self.notes.append(_SOLVE_NOTE)
        return []


def _as_written(start: str, parameters: list[Parameter]) -> str:
    for name, _ in parameters:
        if name and not name.replace("%", "").isalnum():
            raise InputError(f"'{shown(name)}' is not the name of a parameter. Correct it.")
    return f"{start} {joined(parameters)}".rstrip()
