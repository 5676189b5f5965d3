# Filled in by a model file, or by a config file that holds what `--cfg job` printed for one.
name: equations
