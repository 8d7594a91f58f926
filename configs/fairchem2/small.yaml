# The small IS2RE model: fairchem -c configs/fairchem2/small.yaml segnn.dataset.train.src=mine.extxyz
defaults: [base, _self_]

segnn:
  config: configs/is2re/small.yml

epochs: 45
batch_size: 16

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
      loss_fn: {_target_: fairchem.core.modules.loss.MAELoss}
      coefficient: 1
  - _target_: fairchem.core.units.mlip_unit.mlip_unit.Task
    name: displacement_forces
    level: atom
    property: displacement
    out_spec: {dim: [3], dtype: float32}
    normalizer: ${unscaled}
    datasets: [segnn]
    metrics: [mae]
    loss_fn:
      _target_: fairchem.core.modules.loss.DDPMTLoss
      loss_fn: {_target_: fairchem.core.modules.loss.L2NormLoss}
      coefficient: 3
