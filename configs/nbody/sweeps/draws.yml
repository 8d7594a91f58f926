# Five draws of the trajectories. Their test errors differ by far more than those of five seeds.
dataset.train.simulation_seed: [0, 1, 2, 3, 4]
