"""The controller that every command drives. It has no sockets and no files."""
