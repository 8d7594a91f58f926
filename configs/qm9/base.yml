# The paper's QM9 model and training (Appendix C). Each target's config includes it.
dataset:
  train: {format: qm9, src: data/qm9/qm9.npz}
  val: {src: data/qm9/qm9.npz}
  test: {src: data/qm9/qm9.npz}

model:
  name: segnn
  elements: [1, 6, 7, 8, 9]
  cutoff: 2.0
  num_layers: 7
  width: 128
  l_features: 2
  l_attributes: 3
  sizing: copies
  norm: instance
  pooling: mean

optim:
  batch_size: 128
  num_workers: 2
  max_epochs: 1000
  optimizer: Adam
  optimizer_params: {weight_decay: 1e-8}
  lr_initial: 5e-4
  schedule: {kind: step, milestones: [0.8, 0.9], gamma: 0.1}
