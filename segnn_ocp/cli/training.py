"""fairchem's command line: `--mode`, `--config-yml` and dotted overrides."""

import sys
from pathlib import Path

from .. import __version__
from ..errors import UserError
from .commands import overview
from .parsing import Parser, positive

_TOP_LEVEL_KEYS = ("--trainer", "--logger", "--imports", "--loss_functions", "--targets")
_PICK_A_RUN = {
    "--checkpoint": True,
    "--timestamp-id": True,
    "--sweep-yml": True,
    "--finetune": False,
}


def _parser() -> Parser:
    parser = Parser(
        prog="segnn-ocp",
        usage=(
            "%(prog)s --mode MODE --config-yml FILE [--section.key=VALUE ...]\n       %(prog)s "
            "COMMAND ..."
        ),
        description="Train, validate or predict with SEGNN through fairchem's trainer.",
        epilog=overview(),
    )
    add = parser.add_argument
    add("--mode", choices=["train", "validate", "predict", "run-relaxations"], help="what to do")
    add(
        "--config-yml",
        type=Path,
        help="your own config, or a shipped one such as configs/is2re/demo.yml",
    )
    add("--checkpoint", type=Path, help="to validate or predict with, to resume, or to fine-tune")
    add(
        "--finetune",
        action="store_true",
        help="start a new schedule even if the checkpoint could be resumed",
    )
    add("--run-dir", type=Path, help="where checkpoints/, results/ and logs/ go (default: here)")
    add("--identifier", default="", help="a name to append to the run's id")
    add("--timestamp-id", help="the run's id; a run of that id is resumed")
    add("--seed", type=int, help="default: the config's, else 0")
    add("--print-every", type=positive(int), default=10, help="steps between points in the logger")
    add("--amp", action="store_true", help="the edges' matrix products in bfloat16")
    add("--tf32", action="store_true", help="matrix products in TF32, on NVIDIA GPUs since Ampere")
    add("--cpu", action="store_true", help="use no GPU")
    add("--debug", action="store_true", help="write no files")
    add("--sweep-yml", type=Path, help="run a job for each point of this sweep")
    add(
        "--folds", type=positive(int), help="cross-validate, with a job for each of this many folds"
    )
    add("--num-gpus", type=positive(int), help="ranks per node, also on CPUs (default: 1)")
    add("--version", action="version", version=f"segnn-ocp {__version__}", help="print the version")
    parser.add_import_option()
    add = parser.add_argument_group("SLURM").add_argument
    add("--submit", action="store_true", help="queue the job")
    add("--dry-run", action="store_true", help="check everything and print the batch script")
    add("--num-nodes", type=positive(int), help="default: 1")
    add("--logdir", type=Path, help="for the jobs' output (default: logs/ under --run-dir)")
    add("--slurm-partition", help="default: the cluster's")
    add("--slurm-account", help="the account to charge")
    add("--slurm-qos", help="the quality of service")
    add("--slurm-mem", type=positive(int), help="GB per node (default: 8 per rank)")
    add(
        "--slurm-timeout",
        type=positive(float),
        help="hours until it saves and requeues (default: 72, or the limit)",
    )
    return parser


def _overrides(parser: Parser, words: list[str]) -> dict[str, str]:
    overrides = {}
    rest = iter(words)
    for word in rest:
        flag, has_value, value = word.partition("=")
        if not flag.startswith("--") or ("." not in flag and flag not in _TOP_LEVEL_KEYS):
            parser.reject(word, _TOP_LEVEL_KEYS)
        if not has_value:
            value = next(rest, "--")
            if value.startswith("--"):
                raise UserError(f"{flag} needs a value: write {flag}=VALUE.")
        overrides[flag[2:]] = value
    return overrides


def _command_to_repeat(words: list[str], has_folds: bool) -> list[str]:
    """A cross-validation goes on as a whole, so it keeps its sweep and its starting point."""
    left_out = {"--timestamp-id": True} if has_folds else _PICK_A_RUN
    program = Path(sys.argv[0])
    kept = [sys.executable, str(program)] if program.suffix == ".py" else [str(program)]
    rest = iter(words)
    for word in rest:
        flag, has_value, _ = word.partition("=")
        if flag not in left_out:
            kept.append(word)
        elif left_out[flag] and not has_value:
            next(rest, None)
    return kept


def run(words: list[str]) -> int:
    parser = _parser()
    # argparse takes an unknown flag whose value holds a space for a positional; both end up in the
    # rest.
    arguments, rest = parser.parse_known_args(words)
    texts = _overrides(parser, rest)
    if arguments.mode is None or arguments.config_yml is None:
        parser.error("--mode and --config-yml are required")

    from ..config.files import parse_override
    from ..launch.ranks import exit_status
    from ..library.training import train

    options = vars(arguments)
    config = options.pop("config_yml")
    overrides = {key: parse_override(key, text) for key, text in texts.items()}

    def start() -> None:
        command = _command_to_repeat(words, bool(arguments.folds))
        runs = train(config, overrides=overrides, command=command, **options)
        first = runs[0] if isinstance(runs, list) else runs
        if first.submission:
            print(first.submission)

    return exit_status(start)
