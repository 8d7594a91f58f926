# Gravitational 100-body: forces one time unit ahead.
includes: [gravity.yml]

model: {target: force_target}
outputs:
  pos_target: null
  force_target: {level: atom}
loss_functions:
  - force_target: {fn: l2mae}
evaluation_metrics:
  metrics:
    pos_target: null
    force_target: [mse, mae]
  primary_metric: force_target_mse
