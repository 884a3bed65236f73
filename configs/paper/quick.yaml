# On top of any experiment, for `paper --quick`: it shows that everything runs, and its figures mean nothing.
model:
  init_args:
    compile: false
data:
  init_args:
    train_size: 0.01
    samples_per_epoch: 70
trainer:
  max_epochs: 2
  limit_val_batches: 2
