# On top of protocol.yaml: Table 1's SSAG column, which is also the step-size study.
compare:
  methods: [ssag]
  settings:
    ssag: {model.lr: [0.1, 0.2, 0.05, 0.01]}
