# On top of protocol.yaml: the depth study and Table 2. The paper counts inputs and outputs as layers.
trainer:
  max_epochs: 108
compare:
  methods: [ssag_6, sgd_6, ssag_5, sgd_5, ssag_4, sgd_4]
  settings:
    ssag_6: {model.network.hidden: [120, 120, 120, 120]}
    ssag_5: {model.network.hidden: [120, 120, 120]}
    ssag_4: {model.network.hidden: [120, 120]}
    sgd_6: {model.network.hidden: [120, 120, 120, 120], model.method: sgd, data.objective: mean}
    sgd_5: {model.network.hidden: [120, 120, 120], model.method: sgd, data.objective: mean}
    sgd_4: {model.network.hidden: [120, 120], model.method: sgd, data.objective: mean}
