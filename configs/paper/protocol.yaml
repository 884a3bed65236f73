# The paper's protocol, with Algorithm 1 exactly as published. `fit --config paper/protocol.yaml` makes this one run.
# The other files in this folder go on top of it, and `python -m lightning_ssag paper` runs them all.
seed_everything: 0

model:
  class_path: lightning_ssag.SSAGClassifier
  init_args:
    network:
      class_path: lightning_ssag.MLP
      init_args:
        hidden: [120]
        activation: sigmoid # the paper names no activation and no loss
        sigmoid_outputs: true
    criterion: squared_error
    method: ssag
    lr: 0.1
    compile: true

data:
  class_path: lightning_ssag.MNISTDataModule
  init_args:
    root: data
    val_size: 0 # all 60,000 images train, and nothing is chosen
    normalize: false
    batch_size: 1
    order: random
    objective: balanced
    samples_per_epoch: 6000 # the paper's pass
    block_size: 100
    eval_batch_size: 1000

trainer:
  accelerator: cpu
  max_epochs: 300
  logger:
    class_path: lightning.pytorch.loggers.TensorBoardLogger
    init_args: {save_dir: runs, name: protocol, default_hp_metric: false}
