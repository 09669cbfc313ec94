"""The `jointdiff` command: one module per subcommand, and no mathematics."""
