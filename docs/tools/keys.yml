# What each config key means. Its type and default come from the schema. A + marks a key that is read before the schema.
Top level:
  trainer: "`ocp` is [fairchem's unchanged trainer](../configuration.md#fairchems-own-trainer-and-models)."
  imports: Your files or modules that register [parts](../tutorials/layer.md) or [adapters](../adapters.md). `--import` adds more.
  logger: Where the learning curves go. A name alone will do.
  seed: Of the first weights, the order of the data and the noise.
  task: For `--mode run-relaxations`.
  dataset: The data.
  model: The network. Its `name` decides which keys it takes.
  outputs: What the model predicts, by name, as in fairchem.
  loss_functions: The terms of the loss, each under its target's name.
  evaluation_metrics: The scores.
  optim: How it is trained.
  slurm: Any option of `sbatch`, and `setup`, `srun_args` and `array_parallelism`. See [OC20](../oc20.md#3-submit).
  +includes: Configs that this one builds on.
  +targets: "[Further properties](../properties.md) to learn, by name."

"`model` with `name: segnn`":
  cutoff: Atoms are neighbours within this many Å. `null` connects all atoms of a molecule.
  message_cutoff: How far messages reach in Å, if less far than the cutoff. `auto` takes the distance that holds seven neighbours on average, and at least 1.45 times the typical nearest distance.
  num_layers: &layers The number of message passing layers.
  width: &width The hidden features are sized to have as many weights as an ordinary layer of this width.
  l_features: &features The highest order of the features, where 0 is a scalar and 1 a vector.
  l_attributes: &attributes The highest order of the spherical harmonics that steer the layers.
  sizing: Whether each order gets the same dimension, or the same number of copies.
  irreps_hidden: The hidden features outright, in place of `width`. `48x0e+16x1o` is 48 scalars and 16 vectors.
  layer: "`segnn`, the paper's `se_linear` or `se_nonlinear`, or [one of your own](../tutorials/layer.md)."
  layer_options: Keyword arguments of your own layer.
  embedding: "`steerable`, the [`density`](../forces.md#the-network), or one of your own."
  embedding_options: Keyword arguments of your own embedding.
  density_order: The highest order of the density's harmonics, up to 6.
  density_channels: The number of the density's sums that are multiplied.
  density_basis: The number of the density's fixed functions of the distance.
  density_radial_channels: The number of learned functions that are mixed from those.
  far_channels: With more than 0, each layer first sums this many [learned charges](../properties.md#the-network-for-molecules) over all atoms within the cutoff. It needs the density.
  repulsion: Gives a force model its [repulsive core](../forces.md#the-network).
  fitted: Training fills this in from up to 5,000 frames, with the messages' reach, the mean number of neighbours and each pair of elements' shortest distance.
  norm: &norm Normalises the features after each layer; `null` does not. Batch statistics are those of one rank.
  pooling: How the atoms' shares become the structure's value.
  readout: "`pooled` is the paper's. `per_atom` and the cheaper `scalars` give each atom a number first. It may also be one of your own."
  readout_options: Keyword arguments of your own read-out.
  node_attribute: The paper's mean over an atom's neighbours has a kink where their count changes, and `smooth` has none.
  forces: Makes a [force model](../forces.md#forces-and-the-loss).
  embedding_layers: &embedding The paper has two, and its authors' code one.
  gate_activation: &gate The paper has `silu`, and its authors' code `sigmoid`.
  soft_edges: Scales each message by a learned estimate, as EGNN does.
  dot_products: With more than 0, each layer's update also gets this many [dot products](../forces.md#the-network) between the atom's vectors, and as many for each higher order.
  elements: The atomic numbers that it takes. By default it takes all.
  target: The name of the scalar that the read-out gives. `null` leaves only the further `targets`.
  targets: Filled in from the top-level `targets`.
  shared_head: All further `targets` come from one last layer, which is quicker than a head for each.
  unit_in_columns: The columns of `predict` have each target's unit after its name, as in `gap_meV`.
  element_embedding: The length of a learned vector for each element. With 0 the input is one-hot.
  element_properties: Adds the element's place in the periodic table and its covalent radius to that vector.
  radial_basis: The number of Gaussians of an edge's length. With 0 the input is the length's square.
  smooth_cutoff: Lets messages fade to zero at the cutoff.
  tag_embedding: Tells the network each atom's [role](../own-data.md#adsorbate-surface-and-subsurface).
  adsorbate_weight: An adsorbate atom's weight in the pooling, over that of another atom.
  skip_subsurface: Leaves subsurface atoms out of the graph.
  adsorbate_reach: Only atoms within this many Å of the adsorbate [count](../own-data.md#what-the-energy-depends-on).
  one_way: Messages go [from the surface to the adsorbate, and never back](../own-data.md#what-the-energy-depends-on). Fine-tuning may turn that off.
  sites: The energy depends only on each molecule's [kind and site](../metals.md#what-it-sees), as in `metals`. It needs the other settings of `is2re/finetune.yml`.
  committee: With `sites`, the count of networks whose energies are averaged.
  roles: How the [roles](../own-data.md#adsorbate-surface-and-subsurface) are found. A config that leaves it out gets `geometry`, and only a checkpoint without it `legacy`.
  relaxed_position_head: A second head predicts the way to `pos_relaxed`, which also helps to learn the energy.
  refinements: How often the model moves the atoms as that head says, and [looks again](../own-data.md#what-the-energy-depends-on).
  kernels: &kernels With `false`, everything runs as it is written in `nn`. This changes only the [speed](../performance.md#options).
  edge_frames: &frames With `false`, only the messages do.
  compile: &compile Has no effect, and gives a warning that says so.
  otf_graph: fairchem sets it. Graphs are always built from the positions.

"`model` with `name: nbody_segnn`":
  <<: &nbody
    target: Whether it predicts the later positions or the forces.
    neighbors: Each particle listens to this many nearest ones, or by default to all.
    num_layers: *layers
    width: *width
  l_features: *features
  l_attributes: *attributes
  layer: Which of the paper's three layers.
  velocity_attribute: Steers the layers by the velocity too, which is the paper's G+P.
  inverse_distances: Gives the edges inverse powers of the distance as further inputs.
  norm: *norm
  embedding_layers: *embedding
  gate_activation: *gate
  harmonic_normalization: The scale of the spherical harmonics, by e3nn's names.
  kernels: *kernels
  edge_frames: *frames
  compile: *compile
"`model` with `name: nbody_egnn`": &baseline
  <<: *nbody
  width: The number of hidden channels.
"`model` with `name: nbody_mpnn`": *baseline

"`dataset`":
  train: The data to learn from.
  val: The data that pick the best checkpoint. It inherits from `train`, except for `src`, `first_n`, `holdout`, `noisy_nodes`, `folds` and `fold`.
  test: The data that are predicted at the end. It inherits likewise. A missing official OC20 test set is skipped in training.
  relax: The structures of `--mode run-relaxations`.

"`dataset.train`, `val` and `test`":
  format: One of the formats below, or [an adapter's](../adapters.md). fairchem's `lmdb` and `oc22_lmdb` are read as `is2re` or `s2ef`.
  src: Where the data are.
  split: Filled in with the section's name.
  first_n: Takes only this many samples.
  holdout: The share of `train` that validates if there is no `val`.
  transforms: How labels are shifted and scaled for the model.
  use_train_settings: With `false`, `val` or `test` inherits nothing.
  targets: Filled in from the top-level `targets`.

"A data set with `format: is2re`":
  src: &files A file, an LMDB, a folder, a quoted glob pattern, or a list of these.
  group_by: &group Samples that share this key's value stay together in a [fold](../configuration.md#cross-validation), and on one side of the holdout.
  folds: &folds The count of folds. `--folds` sets it.
  fold: &fold The one that is tested and not trained on, from 1. `--folds` sets it.
  target: Filled in from `model.target`.
  energy_key: The label's key in the files, or its column in the table. By default it is `y_relaxed`.
  energy_unit: &unit "`eV`, `meV`, `hartree`, `rydberg`, `kJ/mol` or `kcal/mol`, where the files state none."
  allow_unconverged: Takes the last energy of a finished DFT job that did not converge.
  labels: A CSV or `.xlsx` table of names and energies.
  adsorbate: Names the adsorbate by elements, indices or `last:N`, where the geometry leaves it open.
  slab: The bare slab or slabs. The adsorbate is then whatever they lack.
  key_mapping: &mapping fairchem's way to name a label's key.
  noisy_nodes: Moves atoms part of the way to relaxed in training (Godwin et al. 2022; Liao and Smidt 2023).
  total_energies: Says that the labels are meant to be total energies. `oc22_lmdb` implies it.
  train_on_oc20_total_energies: Adds OC20's slab and gas energies back to its labels, as in OC22's configs.
  oc20_ref: The table of those energies.
  additive: Filled in from the model.

"A data set with `format: s2ef`":
  src: *files
  group_by: *group
  folds: *folds
  fold: *fold
  energy_key: The energy's key in the files, if it is none of the [usual ones](../force-data.md).
  forces_key: The same for the forces.
  stress_key: The same for the stress. `none` leaves it out.
  virial_key: The same for a virial, in place of a stress.
  trajectory_key: Frames that share its value are one trajectory, and stay on one side of the holdout.
  energy_unit: *unit
  forces_unit: Such as `hartree/bohr`. By default it is the energy's unit per Å.
  length_unit: "`Å`, `bohr` or `nm`."
  stress_unit: Such as `GPa`, `kbar` or `bar`. By default it is the energy's unit per Å³.
  stress_sign: Which is positive. ASE counts tension, and VASP and LAMMPS pressure.
  species: The elements of the types 0, 1 and so on, where a format has only numbers.
  cell: For CP2K's files, three lengths or nine components in Å, or `none` for a molecule.
  allow_unconverged: Takes VASP's steps whose electronic loop did not converge.
  allow_mixed_states: Accepts frames of different charge or spin, although the model sees neither.
  total_energies: Leaves OC20's frames with their total energies, and does not subtract the references in `N.txt`.
  key_mapping: *mapping
  learns_stress: Filled in from `outputs` and `loss_functions`.

"A data set with `format: structures`":
  src: *files
  group_by: *group
  folds: *folds
  fold: *fold

"A data set with `format: nbody`":
  src: A folder for the simulations, or one with the `.npy` trajectories of the EGNN and SEGNN code bases.
  system: Which of the paper's two systems.
  particles: The number of particles.
  samples: The number of trajectories.
  simulation_seed: Of the starting states.

"A data set with `format: qm9`":
  src: The prepared `qm9.npz`, or QM9's original files.
  target: Which of [QM9's twelve properties](../adapters.md#qm9). It is filled in from `model.target`. With `targets`, each of those is one of the twelve.

"`dataset.train.noisy_nodes`":
  probability: The share of the structures that are moved.
  sigma: The noise on each moved atom, in Å.

"`dataset.train.transforms`":
  normalizer: The shift and scale of each target. By default they are fitted to up to 5,000 evenly spaced labels.
  element_references: "An [energy for each element](../force-data.md#element-references): either `fit`, or `{energy: {file: refs.npz}}` in fairchem's form or as a table."

"`dataset.train.transforms.normalizer.TARGET`":
  mean: The shift.
  stdev: The scale.
  rmsd: fairchem's other name for the scale.

"`dataset.train.transforms.element_references.fit`":
  targets: The targets whose references are fitted. An empty list fits none.
  batch_size: &ignored fairchem's configs have it. The fit takes all compositions, so it changes nothing.
  num_batches: *ignored
  num_workers: *ignored

"`dataset.relax`":
  src: *files
  format: Both mean the same here.
  first_n: Takes only this many structures.

"`optim`":
  batch_size: Samples in a step, for each rank.
  max_epochs: Passes over the training data.
  lr_initial: The learning rate, which the schedule scales.
  eval_batch_size: The same as `batch_size` for validation, which it equals by default.
  num_workers: Processes that load the data, for each rank. They are capped at the cores less one.
  optimizer: A class of `torch.optim`, or `SOAP`, which learns in fewer steps (Vyas et al. 2024).
  optimizer_params: Its keyword arguments. Those of SOAP are `betas`, `eps`, `weight_decay` and `refresh_every`.
  schedule: How the learning rate changes.
  clip_grad_norm: Shortens gradients that are longer than this.
  ema_decay: Validates and saves a moving average of the weights, with this decay in each step.
  eval_every: Steps between validations. The last step is always validated.
  eval_every_epochs: The same in epochs.
  early_stopping: Ends the run after this many validations without a new best score.
  checkpoint_every: Steps between saves, or -1 for each epoch. By default it saves at each validation, and at least every 15 minutes.
  relaxed_position_weight: The weight of the relaxed positions in the loss, at the start and at the end. By default it falls from 15 to 1.
  freeze_layers: In fine-tuning, keeps the embedding and this many layers as they are.
  eval_amp: Lets validation during training use `--amp` and `--tf32` too.
  load_balancing: fairchem's key. The ranks are always balanced where the sizes are known without reading.
  lr_milestones: The steps at which the rate falls. With the next three it is fairchem's schedule, in place of `schedule`.
  lr_gamma: The factor by which it falls.
  warmup_steps: The steps over which it rises at first.
  warmup_factor: The share of the rate at which it starts.

"`optim.schedule`":
  kind: The shape. `plateau` lowers the rate when the validation score stalls.
  warmup: The share of training over which the rate rises at first.
  milestones: For `step`, the shares of training at which it falls.
  gamma: For `step` and `plateau`, the factor by which it falls.
  final_factor: For `cosine` and `linear`, the share of the rate at which it ends.
  mode: For `plateau`, whether a lower or a higher score is better.
  patience: For `plateau`, the validations without gain that are waited for.
  threshold: For `plateau`, the least relative gain that counts.
  min_lr: For `plateau`, the lowest rate.

"`targets.NAME`":
  level: One value for each structure, or for each atom.
  type: A vector turns and mirrors with the structure, as a dipole does.
  pooling: "`sum` if the value doubles with the cell, as an energy does, and `mean` if it stays, as a band gap does. A structure's scalar must say which, or name [another kind](../properties.md#kinds-of-target)."
  difference: Makes it the first of these two targets less the second, in place of a pooling.
  key: The label's key in a frame's `info` or `arrays`, or among its calculator's results. By default it is the target's name.
  unit: It is shown beside the scores. Labels are not converted, and predictions have their unit. A dipole and an extent need one.
  weight: Of its term in the loss, in which every target is divided by its own spread. By default it is 1.

"`outputs.TARGET`":
  level: One value for each structure, or for each atom.
  shape: &fairchems fairchem's configs have it. Our models know it themselves.
  property: *fairchems
  train_on_free_atoms: Leaves fixed atoms out of the loss.
  eval_on_free_atoms: Leaves fixed atoms out of the scores.
  prediction_dtype: &float32 Predictions are always written in float32.

"`loss_functions.N.TARGET`":
  fn: One of fairchem's losses. `l2mae` is the mean length of a vector's error.
  coefficient: The term's weight.
  reduction: Over the batch.
  optional: For the stress. The term then counts only if the training frames have a stress and the forces are gradients.

"`evaluation_metrics`":
  metrics: For each target a list of fairchem's metrics, such as `mae`, `mse`, `rmse`, `per_atom_mae` and `cosine_similarity`.
  primary_metric: It picks the best checkpoint, and by default is the first. It is minimised, unless it is a share within a threshold or a cosine similarity.

"`logger`":
  name: The default is `tensorboard`.
  project: For wandb, the project.
  entity: For wandb, the team.
  group: For wandb, the group of runs.

"`task`":
  relaxation_steps: The most steps of one relaxation.
  relaxation_fmax: The largest force that counts as converged, in eV/Å.
  relax_opt: The optimiser's settings.
  relax_cell: Relaxes the cell too.
  write_pos: Writes the relaxed positions.
  save_full_traj: Keeps every step in the trajectories, and not only the first and the last.
  num_relaxation_batches: Stops after this many batches.
  description: A note of your own.
  prediction_dtype: *float32

"`task.relax_opt`":
  name: ASE's L-BFGS is the only one.
  maxstep: The longest move of an atom in one step, in Å.
  memory: The number of earlier steps that it remembers.
  damping: The factor on each step.
  alpha: The first guess of the curvature, in eV/Å².
  traj_dir: A folder for a trajectory of each system. Those that are there already are skipped.
