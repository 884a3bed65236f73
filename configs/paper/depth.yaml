# On top of protocol.yaml: four and five layers. With table2.yaml it is the depth study.
compare:
  methods: [ssag_4, sgd_4, ssag_5, sgd_5]
  settings:
    ssag_4: {model.network.hidden: [120, 120]}
    sgd_4: {model.network.hidden: [120, 120], model.method: sgd, data.objective: mean}
    ssag_5: {model.network.hidden: [120, 120, 120]}
    sgd_5: {model.network.hidden: [120, 120, 120], model.method: sgd, data.objective: mean}
