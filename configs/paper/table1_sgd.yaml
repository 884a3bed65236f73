# On top of protocol.yaml: Table 1's SGD column.
data:
  init_args:
    block_size: 1000
compare:
  methods: [sgd]
  settings:
    sgd: {data.objective: mean, model.lr: [0.1, 0.2, 0.02, 0.01, 0.005]}
