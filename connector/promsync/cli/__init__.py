"""The command line, a file for each command. Commands import what they need when run, so `--help` is quick."""
