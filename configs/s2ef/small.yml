# A potential for a CPU and a few hundred frames. docs/forces.md goes from DFT output to a relaxed structure.
includes: [base.yml]

dataset:
  train:
    src: data/s2ef/train.extxyz
    holdout: 0.1  # used only if there is no dataset.val.src

model:
  cutoff: 5.0
  num_layers: 2
  irreps_hidden: 48x0e+32x1o
  element_embedding: 16
  radial_basis: 24

loss_functions:
  - energy: {fn: per_atom_mae, coefficient: 3}
  - forces: {fn: l2mae, coefficient: 1}

optim:
  batch_size: 5
  eval_batch_size: 16
  max_epochs: 70
  eval_every_epochs: 5
  optimizer: SOAP
  optimizer_params: {weight_decay: 1e-3}
  lr_initial: 1.2e-2
  schedule: {kind: cosine, warmup: 0.03}
  clip_grad_norm: 10
  ema_decay: 0.99
