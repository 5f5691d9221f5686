"""Every command's options and help, by group of commands."""
