includes: [gravity.yml]
model: {name: nbody_mpnn, neighbors: 20}
