includes: [base.yml]

dataset:
  train: {target: homo}
model: {target: homo}
outputs:
  homo: {level: system}
loss_functions:
  - homo: {fn: mae}
evaluation_metrics:
  metrics:
    homo: [mae]
