"""fairchem's command line: `--mode`, `--config-yml` and dotted overrides."""

import argparse
import sys
from pathlib import Path

from ..errors import UserError
from .commands import overview
from .parsing import Parser, positive

_TOP_LEVEL_KEYS = ("--trainer", "--logger", "--imports", "--loss_functions")
_SLURM_FLAGS = {
    **{f"--slurm-{key}": key for key in ("partition", "account", "qos", "mem")},
    "--slurm-timeout": "time",
    "--num-nodes": "nodes",
    "--logdir": "",
}
_PICK_A_RUN = {"--checkpoint": True, "--timestamp-id": True, "--sweep-yml": True, "--finetune": False}


def _parser() -> Parser:
    parser = Parser(
        prog="segnn-ocp",
        usage="%(prog)s --mode MODE --config-yml FILE [--section.key=VALUE ...]\n       %(prog)s COMMAND ...",
        description="Train, validate or predict with SEGNN through fairchem's trainer.",
        epilog=overview(),
    )
    add = parser.add_argument
    add("--mode", choices=["train", "validate", "predict", "run-relaxations"])
    add("--config-yml", type=Path, help="your own config, or a shipped one such as configs/is2re/demo.yml")
    add("--checkpoint", type=Path, help="to validate or predict with, to resume, or to fine-tune")
    add("--finetune", action="store_true", help="start a new schedule even if the checkpoint could be resumed")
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
    add("--num-gpus", type=positive(int), help="ranks per node, also on CPUs (default: 1)")
    add = parser.add_argument_group("SLURM").add_argument
    add("--submit", action="store_true", help="queue the job")
    add("--dry-run", action="store_true", help="check everything and print the batch script")
    add("--num-nodes", type=positive(int))
    add("--logdir", type=Path, help="for the jobs' output (default: logs/ under --run-dir)")
    add("--slurm-partition")
    add("--slurm-account")
    add("--slurm-qos")
    add("--slurm-mem", type=positive(int), help="GB per node (default: 8 per rank)")
    add("--slurm-timeout", type=positive(float), help="hours until it saves and requeues (default: 72, or the limit)")
    return parser


def _overrides(parser: Parser, words: list[str]) -> dict[str, str]:
    overrides, rest = {}, iter(words)
    for word in rest:
        flag, has_value, value = word.partition("=")
        if not flag.startswith("--") or ("." not in flag and flag not in _TOP_LEVEL_KEYS):
            parser.reject(word, _TOP_LEVEL_KEYS)
        if not has_value and (value := next(rest, "--")).startswith("--"):
            raise UserError(f"{flag} needs a value: write {flag}=VALUE.")
        overrides[flag[2:]] = value
    return overrides


def _command_to_repeat(words: list[str]) -> list[str]:
    program = Path(sys.argv[0])
    kept, rest = [sys.executable, str(program)] if program.suffix == ".py" else [str(program)], iter(words)
    for word in rest:
        flag, has_value, _ = word.partition("=")
        if flag not in _PICK_A_RUN:
            kept.append(word)
        elif _PICK_A_RUN[flag] and not has_value:
            next(rest, None)
    return kept


def _check_slurm_flags(arguments: argparse.Namespace, texts: dict[str, str]) -> None:
    given = {flag: key for flag, key in _SLURM_FLAGS.items() if vars(arguments)[flag[2:].replace("-", "_")] is not None}
    for flag, key in given.items():
        if f"slurm.{key}" in texts:
            raise UserError(f"give either {flag} or --slurm.{key}.")
    if arguments.submit or arguments.dry_run:
        return
    if (arguments.num_nodes or 1) > 1:
        raise UserError("--num-nodes needs --submit; torchrun and srun take their own count of nodes.")
    for flag in sorted(given.keys() - {"--num-nodes"} | {f"--{key}" for key in texts if key.startswith("slurm.")}):
        raise UserError(f"{flag} needs --submit.")


def run(words: list[str]) -> int:
    parser = _parser()
    # argparse takes an unknown flag whose value holds a space for a positional; both end up in the rest.
    arguments, rest = parser.parse_known_args(words)
    texts = _overrides(parser, rest)
    if arguments.mode is None or arguments.config_yml is None:
        parser.error("--mode and --config-yml are required")
    _check_slurm_flags(arguments, texts)
    return _launch(arguments, texts, _command_to_repeat(words))


def _launch(arguments: argparse.Namespace, texts: dict[str, str], command: list[str]) -> int:
    from ..config.files import parse_override
    from ..launch.jobs import RunOptions, plan_jobs
    from ..launch.ranks import run_here
    from ..launch.sbatch import Resources
    from ..launch.slurm import submit

    overrides = {key: parse_override(key, text) for key, text in texts.items()}
    if arguments.seed is not None:
        overrides["seed"] = arguments.seed
    same_name = ("mode", "identifier", "timestamp_id", "finetune", "print_every", "amp", "tf32", "cpu", "debug")
    options = RunOptions(
        **{name: getattr(arguments, name) for name in same_name},
        run_dir=(arguments.run_dir or Path()).expanduser().absolute(),
        run_dir_given=arguments.run_dir is not None,
        checkpoint=arguments.checkpoint and arguments.checkpoint.expanduser().absolute(),
        command=command,
    )
    jobs = plan_jobs(arguments.config_yml, overrides, arguments.sweep_yml, options)
    if arguments.submit or arguments.dry_run:
        resources = Resources(
            nodes=arguments.num_nodes,
            ranks_per_node=arguments.num_gpus,
            hours=arguments.slurm_timeout,
            memory_gb=arguments.slurm_mem,
            partition=arguments.slurm_partition,
            account=arguments.slurm_account,
            qos=arguments.slurm_qos,
            log_dir=(arguments.logdir or options.run_dir / "logs").absolute(),
        )
        print(submit(jobs, resources, arguments.dry_run))
        return 0
    for job in jobs:
        if job.overrides:
            print(f"Sweep point {job.overrides}", flush=True)
        if status := run_here(job, arguments.num_gpus):
            return status
    return 0
