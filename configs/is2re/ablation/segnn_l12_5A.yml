# A row of the paper's OC20 ablation.
includes: [../segnn.yml]

model:
  l_features: 1
  l_attributes: 2
  cutoff: 5.0
