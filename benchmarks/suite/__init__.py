"""The damped rule against tuned SGD, momentum and Adam. docs/results.md has the problems and the figures."""
