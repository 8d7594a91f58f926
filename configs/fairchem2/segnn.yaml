# The paper's OC20 model, with fairchem 2's cosine schedule in place of the paper's steps.
defaults: [base, _self_]

job:
  device_type: CUDA

segnn:
  config: configs/is2re/segnn.yml

epochs: 20
batch_size: 8
lr: 1e-4
workers: 2

tasks:
  - _target_: fairchem.core.units.mlip_unit.mlip_unit.Task
    name: energy
    level: system
    property: energy
    out_spec: {dim: [1], dtype: float32}
    normalizer: ${unscaled}
    datasets: [segnn]
    metrics: [mae, energy_within_threshold]
    loss_fn:
      _target_: fairchem.core.modules.loss.DDPMTLoss
      loss_fn: {_target_: fairchem.core.modules.loss.MAELoss}
      coefficient: 1
