# A row of the paper's QM9 ablation. For another target, include its config instead of alpha's.
includes: [../alpha.yml]

model:
  l_features: 1
  l_attributes: 2
  cutoff: 2.0
