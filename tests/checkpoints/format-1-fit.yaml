seed_everything: 0
model:
  class_path: lightning_ssag.SSAGClassifier
  init_args:
    network:
      class_path: lightning_ssag.MLP
      init_args:
        inputs: 1024
        hidden:
        - 2
        num_classes: 10
        activation: relu
        sigmoid_outputs: false
    lr: 0.2
    criterion: cross_entropy
    method: ssag
    weight_decay: 0.0003
    l1: 0.0
    momentum: 0.0
    lr_decay: 0.0
    scheduler: null
    scheduler_interval: step
    scheduler_monitor: val/loss
    gradient_clip_val: 1.0
    gradient_clip_algorithm: norm
    accumulate_grad_batches: 1
    compile: false
    snapshot_every: null
    prox: null
    table_dtype: null
    table_device: null
    table_params: null
    allow_batch_norm: false
    on_changed_strata: refuse
data:
  class_path: lightning_ssag.MNISTDataModule
  init_args:
    root: data
    dataset: MNIST
    val_size: 20
    image_size: 32
    normalize: true
    train_size: null
    long_tail: null
    split_seed: 0
    batch_size: 20
    groups: 2
    order: cyclic
    objective: mean
    seed: 0
    num_workers: 0
    samples_per_epoch: null
    run_length: 1
    sampling: null
    block_size: 5
    eval_batch_size: 1000
    pin_memory: false
    multiprocessing_context: null
trainer:
  accelerator: cpu
  strategy: auto
  devices: 1
  num_nodes: 1
  precision: null
  logger:
    class_path: lightning.pytorch.loggers.TensorBoardLogger
    init_args:
      save_dir: runs
      name: mnist
      version: null
      log_graph: false
      default_hp_metric: false
      prefix: ''
      sub_dir: null
      comment: ''
      purge_step: null
      max_queue: 10
      flush_secs: 120
      filename_suffix: ''
  callbacks:
  - class_path: lightning_ssag.GradientVarianceMonitor
    init_args:
      every_n_steps: null
      samples_per_class: null
      by_layer: false
      by_class: false
      loss_and_labels: null
      chunk_size: null
  - class_path: lightning.pytorch.callbacks.ModelCheckpoint
    init_args:
      dirpath: null
      filename: best
      monitor: val/loss
      verbose: false
      save_last: null
      save_top_k: 1
      save_on_exception: false
      save_weights_only: false
      mode: min
      auto_insert_metric_name: true
      every_n_train_steps: null
      train_time_interval: null
      every_n_epochs: null
      save_on_train_epoch_end: null
      enable_version_counter: true
  - class_path: lightning.pytorch.callbacks.ModelCheckpoint
    init_args:
      dirpath: null
      filename: last
      monitor: null
      verbose: false
      save_last: null
      save_top_k: 1
      save_on_exception: false
      save_weights_only: false
      mode: min
      auto_insert_metric_name: true
      every_n_train_steps: null
      train_time_interval: null
      every_n_epochs: null
      save_on_train_epoch_end: true
      enable_version_counter: true
  fast_dev_run: false
  max_epochs: 1
  min_epochs: null
  max_steps: -1
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: null
  log_every_n_steps: 1
  enable_checkpointing: null
  enable_progress_bar: false
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: null
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: null
  enable_autolog_hparams: true
  model_registry: null
