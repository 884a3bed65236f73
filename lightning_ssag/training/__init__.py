"""LightningModules and callbacks: the only place where data meets optimizers."""
