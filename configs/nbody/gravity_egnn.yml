includes: [gravity.yml]
model: {name: nbody_egnn, neighbors: 20}
