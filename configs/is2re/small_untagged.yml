# small.yml for structures whose atoms have no tags.
includes: [small.yml]

model:
  tag_embedding: false
  adsorbate_weight: 1
  skip_subsurface: false
