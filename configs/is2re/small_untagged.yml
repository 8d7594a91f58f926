# small.yml for structures that are no adsorbate on a surface: without roles, and without the options chosen for those.
includes: [small.yml]

model:
  tag_embedding: false
  adsorbate_weight: 1
  adsorbate_reach: null
  readout: pooled
  pooling: mean
  element_properties: false
  refinements: 0
