"""The subcommands, and their tables and plots."""
