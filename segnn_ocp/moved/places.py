"""Where released modules and names are now. All paths are inside `segnn_ocp`."""


def _into(old_package: str, new_package: str, modules: str) -> dict[str, str]:
    return {f"{old_package}.{name}": f"{new_package}.{name}" for name in modules.split()}


def _at(place: str, names: str) -> dict[str, str]:
    return dict.fromkeys(names.split(), place)


DISSOLVED_PACKAGES = ("atoms",)

# From a module's old path to its present one.
MOVED = {
    **_into("atoms", "structures", "anomalies batch neighbors noisy_nodes structure roles"),
    **_into("atoms.roles", "structures.roles", "assign chemistry finder selection slab tags"),
    **_into("atoms", "models", "gradients radial"),
    **_into("atoms", "inference", "calculator export memory predictor relaxation"),
    **_into("atoms.screening", "catalysis", "placing ranking sites symmetry"),
    "atoms.screening.molecules": "catalysis.adsorbates.molecules",
    "atoms.heights": "catalysis.adsorbates.heights",
    "atoms.model": "models.atoms",
    "atoms.screening": "catalysis",
    **_into("catalysis", "catalysis.adsorbates", "heights intermediates molecules smiles"),
    **_into("catalysis", "catalysis.surfaces", "bulks facets lattices"),
    **_into(
        "data",
        "data.formats",
        "aselmdb databases declared_counts lmdb_file records table units xyz vasp",
    ),
    **_into("data.vasp", "data.formats.vasp", "job output poscar"),
    "catalysis.adsorption_energies": "catalysis.trees.pairing",
    "catalysis.reactions": "catalysis.trees.reactions",
    "data.frames": "data.forces.frames",
    "data.tagging": "moved.retired",
    **_into("inference", "trust", "flags uncertainty"),
    "inference.trust": "trust.judging",
    "kernels.compiled": "moved.retired_kernels",
    "kernels.vectors.norm": "moved.retired_kernels",
    "kernels.vectors.stack": "moved.retired_kernels",
    "launch.checking": "moved.retired",
    "launch.collective": "training.collective",
    **_into("nn", "kernels", "edges layout manual products sparse tiles frames vectors"),
    **_into("nn.frames", "kernels.frames", "first_layer gate messages rotations tile weights"),
    **_into(
        "nn.vectors",
        "kernels.vectors",
        "attribute first_layer gate linear messages nodes pair routes",
    ),
    **_into("nn.vectors", "kernels.vectors", "tile weights"),
    "nn.compiled": "moved.retired_kernels",
    "nn.vectors.stack": "moved.retired_kernels",
    "nn.reference": "testing.reference",
    "nn.stacked": "kernels.stand_ins",
    **_into("plugin", "config", "resuming schema splits"),
    **_into("plugin", "launch", "jobs ranks slurm stopping"),
    **_into("plugin", "plugin.parts", "checkpoints evaluation outcomes scaling schedule"),
    **_into("plugin", "tasks", "dataset is2re loader structures"),
    **_into(
        "plugin", "training", "collective freezing losses monitor precision progress run_state"
    ),
    "plugin.config": "moved.retired",
    "plugin.config_files": "config.files",
    "plugin.parts.calibration": "moved.retired_trainer",
    "plugin.scatter": "plugin.patches",
    "structures.scene": "trust.scene",
    **_into("tasks", "training", "fingerprints soap statistics"),
}

# For a module's present path: the names that have left it, and their places. For the name
# `Class.attribute`, the place holds what makes that attribute from an object of the class.
LEFT = {
    "cli.model_commands": _at("moved.retired_outputs", "refuse_overwriting"),
    "config.resuming": _at("moved.retired", "with_own_optimizer"),
    "data.files": _at("data.formats.names", "RELAXATION_FIRST sibling system_name"),
    "data.forces.frames": _at("data.forces.trajectories", "trajectories"),
    "fairchem2.model": _at("fairchem2.patches", "FAIRChemCalculator"),
    "fairchem2.setup": _at("training.start", "log"),
    "inference.predictor": {
        **_at("moved.retired", "TrainedModel"),
        **_at("models.elements", "ElementWatch"),
    },
    "kernels.edges": {
        **_at("moved.retired_kernels", "EdgeList"),
        **_at("nn.geometry", "directions"),
    },
    "kernels.frames.gate": {"CompiledFrameGate": "kernels.frames.gate:FrameGate"},
    "kernels.manual": {"untracked_without_grad": "moved.retired_kernels:nullcontext"},
    "kernels.products": {
        **_at("moved.retired_kernels", "is_ragged"),
        **_at("nn.linear", "full_precision"),
    },
    "kernels.stand_ins": _at("moved.retired_kernels", "Stack run_stacked"),
    "kernels.vectors.gate": {"CompiledVectorGate": "kernels.vectors.gate:VectorGate"},
    "launch.cluster": _at("moved.retired", "accounting_limit"),
    "launch.jobs": _at("launch.planning", "plan_jobs"),
    "launch.slurm": _at("launch.sbatch", "GIGABYTES_PER_RANK SIGNAL_SECONDS"),
    "library.arguments": _at("moved.retired_outputs", "refuse_overwriting writing"),
    "moved.retired": _at("config.checking", "SPLITS_NEEDED import_adapters"),
    "moved.retired_kernels": _at(
        "moved.retired_kernels:Stack", "GraphMeans LayerPass NormPass StackPass"
    ),
    "nn.features": {
        **_at("moved.retired_kernels", "SCALAR_AND_VECTOR"),
        **_at("kernels.layout", "constant"),
    },
    "nn.gate": _at("kernels.layout", "Stages"),
    "nn.geometry": _at("moved.retired_kernels", "are_harmonics mean_node_attribute"),
    "nn.layers": _at("moved.retired_kernels", "FastMessages"),
    "plugin.parts.checkpoints": {
        "CheckpointingTrainer": "plugin.trainer:SEGNNTrainer",
        **_at("moved.retired_trainer", "Checkpoints"),
    },
    "plugin.parts.evaluation": {
        "EvaluatingTrainer": "plugin.trainer:SEGNNTrainer",
        **_at("moved.retired_trainer", "chunk_of evaluate"),
    },
    "plugin.parts.scaling": {
        **_at("moved.retired_trainer", "adapt_for_fine_tuning errors_by_batch start_offsets"),
        **_at("moved.retired_trainer", "use_checkpoints use_statistics"),
        **_at("training.start", "log"),
    },
    "plugin.trainer": {"SEGNNTrainer.checkpoints": "moved.retired_trainer:Checkpoints"},
    "results.predictions": _at("moved.retired", "write_predictions"),
    "results.screening": {
        **_at("library.screening", "screen"),
        **_at("results.dft_inputs", "as_atoms write_best"),
        **_at("catalysis.inputs", "read_molecule read_slabs"),
        **_at("data.sources", "Source"),
    },
    "tasks.loader": _at("tasks.skipping", "log"),
    "training.progress": _at("plugin.parts.logger", "SparseLogger"),
    "training.run_state": {
        **_at("training.statistics", "LabelStatistics"),
        **_at("training.fingerprints", "STATISTICS_SAMPLES"),
    },
    "trust.flags": _at("trust.domain", "both_domains describe_domain domain_flags is_crowded"),
}
