# All 12 targets with one model, on a CPU. This is not the paper's recipe.
includes: [../properties/molecules.yml]

dataset:
  train: {format: qm9, src: data/qm9/qm9.npz, holdout: 0}
  val: {src: data/qm9/qm9.npz}
  test: {src: data/qm9/qm9.npz}

targets:
  mu: {pooling: dipole, unit: D, weight: 11}
  alpha: {pooling: sum, unit: bohr³, weight: 8}
  homo: {pooling: weighted_mean, unit: meV, weight: 6}
  lumo: {pooling: weighted_mean, unit: meV, weight: 15}
  gap: {difference: [lumo, homo], unit: meV, weight: 7.5}
  r2: {pooling: extent, unit: bohr², weight: 0.5}
  zpve: {pooling: sum, unit: meV, weight: 2.5}
  u0: {pooling: sum, unit: meV, weight: 2}
  u: {pooling: sum, unit: meV, weight: 2}
  h: {pooling: sum, unit: meV, weight: 2}
  g: {pooling: sum, unit: meV, weight: 2}
  cv: {pooling: sum, unit: cal/(mol K), weight: 6}

evaluation_metrics:
  primary_metric: gap_mae

optim:
  batch_size: 64
  eval_batch_size: 128
  max_epochs: 35
  eval_every_epochs: 5
  optimizer_params: {weight_decay: 0.01}
  lr_initial: 4e-3
  schedule: {kind: linear, warmup: 0.02, final_factor: 0}
  clip_grad_norm: 100
  ema_decay: null
