includes: [charged.yml]
model: {name: nbody_egnn}
