"""The `pathgauge` command, and what its subcommands share."""
