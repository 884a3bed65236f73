# On top of protocol.yaml: the rest of Table 1's SGD column.
trainer:
  max_epochs: 12 # the paper has 300
compare:
  methods: [sgd]
  settings:
    sgd: {data.objective: mean, model.lr: [0.02, 0.01, 0.005]}
