# On top of protocol.yaml: SSAG at the two step sizes that do best in Table 1, for the full 300 passes.
compare:
  methods: [ssag]
  settings:
    ssag: {model.lr: [0.1, 0.2]}
