# The small force model: fairchem -c configs/fairchem2/s2ef.yaml segnn.dataset.train.src=frames.extxyz
defaults: [base, _self_]

segnn:
  config: configs/s2ef/small.yml

epochs: 70
batch_size: 5

tasks:
  - _target_: fairchem.core.units.mlip_unit.mlip_unit.Task
    name: energy
    level: system
    property: energy
    out_spec: {dim: [1], dtype: float32}
    normalizer: ${unscaled}
    datasets: [segnn]
    metrics: [mae]
    loss_fn:
      _target_: fairchem.core.modules.loss.DDPMTLoss
      loss_fn: {_target_: fairchem.core.modules.loss.PerAtomMAELoss}
      coefficient: 3
  - _target_: fairchem.core.units.mlip_unit.mlip_unit.Task
    name: forces
    level: atom
    property: forces
    out_spec: {dim: [3], dtype: float32}
    normalizer: ${unscaled}
    datasets: [segnn]
    metrics: [mae]
    loss_fn:
      _target_: fairchem.core.modules.loss.DDPMTLoss
      loss_fn: {_target_: fairchem.core.modules.loss.L2NormLoss}
      coefficient: 1
    train_on_free_atoms: false
    eval_on_free_atoms: false
