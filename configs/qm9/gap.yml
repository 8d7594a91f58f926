includes: [base.yml]

dataset:
  train: {target: gap}
model: {target: gap}
outputs:
  gap: {level: system}
loss_functions:
  - gap: {fn: mae}
evaluation_metrics:
  metrics:
    gap: [mae]
