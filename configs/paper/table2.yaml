# On top of protocol.yaml: Table 2, on six layers. The paper counts inputs and outputs as layers.
compare:
  methods: [ssag_6, sgd_6]
  settings:
    ssag_6: {model.network.hidden: [120, 120, 120, 120]}
    sgd_6: {model.network.hidden: [120, 120, 120, 120], model.method: sgd, data.objective: mean}
