"""The shipped configs. An install carries this folder as `lightning_ssag.configs`."""
