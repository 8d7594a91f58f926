includes: [base.yml]

dataset:
  train: {target: cv}
model: {target: cv}
outputs:
  cv: {level: system}
loss_functions:
  - cv: {fn: mae}
evaluation_metrics:
  metrics:
    cv: [mae]
