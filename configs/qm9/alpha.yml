includes: [base.yml]

dataset:
  train: {target: alpha}
model: {target: alpha}
outputs:
  alpha: {level: system}
loss_functions:
  - alpha: {fn: mae}
evaluation_metrics:
  metrics:
    alpha: [mae]
