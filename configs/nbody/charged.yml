# Charged 5-body with the paper's SEGNN G+P, on a shorter schedule than the authors' (charged_released.yml).
dataset:
  train: {format: nbody, src: data/nbody, system: charged, particles: 5, samples: 3000}
  val: {src: data/nbody, samples: 2000}
  test: {src: data/nbody, samples: 2000}

model:
  name: nbody_segnn
  num_layers: 4
  width: 64
  l_features: 1
  l_attributes: 1
  velocity_attribute: true

outputs:
  pos_target: {level: atom}

loss_functions:
  - pos_target: {fn: l2mae}

evaluation_metrics:
  metrics:
    pos_target: [mse, mae]
  primary_metric: pos_target_mse

optim:
  batch_size: 100
  eval_batch_size: 250
  max_epochs: 100
  eval_every_epochs: 10
  optimizer: Adam
  optimizer_params: {weight_decay: 1e-12}
  lr_initial: 3e-3
  schedule: {kind: cosine, warmup: 0.03}
  clip_grad_norm: 1
  ema_decay: 0.99
