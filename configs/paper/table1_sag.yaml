# On top of protocol.yaml: Table 1's SAG column. A row for each of 60,000 images would take 30 GB.
data:
  init_args:
    train_size: 0.1 # 6,000 images and 3 GB
trainer:
  max_epochs: 12 # the paper has 300
compare:
  methods: [sag]
  settings:
    sag: {data.objective: mean, model.lr: [0.1, 0.2, 0.02, 0.01, 0.005, 0.0025]}
