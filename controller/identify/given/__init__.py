"""Plants whose matrices, or whose form, the user gives."""
