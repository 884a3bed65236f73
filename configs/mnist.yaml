# SSAG on MNIST: the paper's 1024-120-10 network, with a row of the table for each digit.
# Override any key with a flag, such as --model.lr 0.1 or --data.root DIR. --print_config shows them all.
seed_everything: 0

model:
  class_path: lightning_ssag.SSAGClassifier
  init_args:
    network:
      class_path: lightning_ssag.MLP
      init_args:
        hidden: [120]
        activation: relu
    method: ssag
    lr: 0.2
    lr_decay: 0.8 # over the last 80% of the run, lr falls to zero
    gradient_clip_val: 1.0 # a row acts for ten updates, so a spike does harm; without this, take lr 0.05
    weight_decay: 3e-4

data:
  class_path: lightning_ssag.MNISTDataModule
  init_args:
    root: data # downloaded if it is not there
    val_size: 5000
    batch_size: 20 # all from one digit
    block_size: 100 # updates in one Lightning batch: faster, and the same weights
    eval_batch_size: 1000

trainer:
  accelerator: auto
  devices: 1
  max_epochs: 16
  log_every_n_steps: 1 # it counts blocks
  logger:
    class_path: lightning.pytorch.loggers.TensorBoardLogger
    init_args: {save_dir: runs, name: mnist, default_hp_metric: false}
  callbacks:
    - class_path: lightning_ssag.GradientVarianceMonitor
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: best, monitor: val/loss} # steadier than the accuracy
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: last, save_on_train_epoch_end: true}
