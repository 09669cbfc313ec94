"""Arguments and messages that several commands have."""
