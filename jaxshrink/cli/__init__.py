"""The command line: flags and messages. `main` imports only the command that is run."""
