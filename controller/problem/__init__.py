"""What the user asks for: the problem, its checks and its size limits."""
