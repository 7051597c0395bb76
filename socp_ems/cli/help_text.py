"""Help that says what a value is. typer would give its Python type, such as <str> or, for a flag, <bool>."""

from typing import Any, get_type_hints

from typer.core import TyperArgument, TyperCommand, TyperGroup


def _with_words(params: list[Any]) -> list[Any]:
    """An option that names no `metavar` takes the last word of its name, as in `--horizon-hours HOURS`."""
    for param in params:
        if not isinstance(param, TyperArgument) and param.metavar is None:
            param.metavar = "" if param.is_flag else max(param.opts, key=len).rpartition("-")[2].upper()
    return params


class Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_words(super().get_params(ctx))


class Command(TyperCommand):
    """It describes its arguments below its summary, since typer's table of them always has their types."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._arguments = [param for param in self.params if isinstance(param, TyperArgument)]
        hints = get_type_hints(self.callback, include_extras=True)
        for param in self._arguments:
            param.hidden = True
            # Under recent versions of click, older ones of typer lose `param.help`.
            text = hints[str(param.name)].__metadata__[0].help
            default = "" if param.required or param.default is None else f" Default: {param.default}."
            self.help = f"{self.help}\n\n{str(param.name).upper()}: {text}{default}"

    def get_params(self, ctx: Any) -> list[Any]:
        return _with_words(super().get_params(ctx))

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        names = (("{}" if param.required else "[{}]").format(param.name).upper() for param in self._arguments)
        return ["[OPTIONS]", *names]
