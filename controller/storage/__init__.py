"""The design file, and the plumbing for files that must survive a crash."""
