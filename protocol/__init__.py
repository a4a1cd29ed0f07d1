"""The wire between a plant and its controller, and the plumbing that both processes share."""
