# On top of protocol.yaml: the rest of Table 1's SSAG column. With table1_ssag.yaml it is the step-size study.
trainer:
  max_epochs: 12 # the paper has 300
compare:
  methods: [ssag]
  settings:
    ssag: {model.lr: [0.05, 0.01]}
