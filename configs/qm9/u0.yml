includes: [base.yml]

dataset:
  train: {target: u0}
model: {target: u0}
outputs:
  u0: {level: system}
loss_functions:
  - u0: {fn: mae}
evaluation_metrics:
  metrics:
    u0: [mae]
