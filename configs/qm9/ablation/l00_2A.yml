# A row of the paper's QM9 ablation. For another target, include its config instead of alpha's.
includes: [../alpha.yml]

model:
  l_features: 0
  l_attributes: 0
  cutoff: 2.0
