"""The check of a device: its `jobs`, their `examining` against the CPU, and some `yardsticks`."""
