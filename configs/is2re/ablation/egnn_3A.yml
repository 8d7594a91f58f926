# A row of the paper's OC20 ablation.
includes: [../segnn.yml]

model:
  l_features: 0
  l_attributes: 0
  cutoff: 3.0
