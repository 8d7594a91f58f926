# The paper's data efficiency study, for charged.yml and charged_egnn.yml.
dataset.train.samples: [1000, 3000, 10000]
