"""The subcommands."""

from ..errors import UserError, nearest
from . import activity, data_commands, doctor, model_commands, structure_commands
from .parsing import Parser

COMMANDS = {
    "activity": activity.activity,
    "predict": model_commands.predict,
    "relax": structure_commands.relax,
    "screen": structure_commands.screen,
    "select": structure_commands.select,
    "convert": data_commands.convert,
    "check": data_commands.check,
    "download": data_commands.download,
    "report": model_commands.report,
    "evaluate": model_commands.evaluate,
    "submission": model_commands.submission,
    "export": model_commands.export,
    "doctor": doctor.doctor,
}


def overview() -> str:
    lines = (f"  {name:<12}{command.__doc__}" for name, command in COMMANDS.items())
    return "commands (each has its own --help):\n" + "\n".join(lines)


def run(words: list[str]) -> int:
    name, *rest = words
    if name not in COMMANDS:
        hint = (
            f"did you mean --mode {name}?"
            if name in ("train", "validate")
            else nearest(name, COMMANDS)
        )
        raise UserError(f"unknown command {name!r}; {hint}")
    parser = Parser(prog=f"segnn-ocp {name}", description=COMMANDS[name].__doc__)
    parser.add_import_option()
    COMMANDS[name](parser, rest)
    return 0
