# The paper's l_f / l_a grid, for charged.yml or any of its steerable variants.
- model: {l_features: 0, l_attributes: [0, 1]}
- model: {l_features: 1, l_attributes: [1, 2]}
- model: {l_features: 2, l_attributes: [2, 3]}
