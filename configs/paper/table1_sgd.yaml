# On top of protocol.yaml: SGD at the step sizes of table1_ssag.yaml, for the full 300 passes.
data:
  init_args:
    block_size: 1000
compare:
  methods: [sgd]
  settings:
    sgd: {data.objective: mean, model.lr: [0.1, 0.2]}
