includes: [base.yml]

dataset:
  train: {target: u}
model: {target: u}
outputs:
  u: {level: system}
loss_functions:
  - u: {fn: mae}
evaluation_metrics:
  metrics:
    u: [mae]
