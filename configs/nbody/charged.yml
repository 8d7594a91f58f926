# Charged 5-body with SEGNN G+P, trained as the authors' released code does.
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
  - pos_target: {fn: mse}

evaluation_metrics:
  metrics:
    pos_target: [mse, mae]
  primary_metric: pos_target_mse

optim:
  batch_size: 100
  eval_batch_size: 250
  max_epochs: 1000
  eval_every_epochs: 5
  optimizer: Adam
  optimizer_params: {weight_decay: 1e-12}
  lr_initial: 5e-4
