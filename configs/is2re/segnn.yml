# The paper's OC20 model and training (Appendix C), on all 460,328 systems.
includes: [base.yml]

dataset:
  train:
    src: data/is2re/all/train/data.lmdb
  val:
    src: data/is2re/all/val_id/data.lmdb
  test:
    src: data/is2re/all/test_id/data.lmdb

model:
  name: segnn
  cutoff: 5.0
  num_layers: 7
  width: 256
  l_features: 1
  l_attributes: 1
  sizing: equal_dimension
  norm: instance
  pooling: mean

optim:
  batch_size: 8  # per rank
  eval_batch_size: 16
  num_workers: 2
  max_epochs: 20
  optimizer: AdamW
  optimizer_params:
    weight_decay: 1e-8
  lr_initial: 1e-4
  schedule:
    kind: step
    milestones: [0.5, 0.75]
    gamma: 0.1
