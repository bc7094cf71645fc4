"""The `tsm` command: its flags and config files, and what each command prints and writes."""
