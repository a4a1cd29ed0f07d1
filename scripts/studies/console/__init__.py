"""What the console costs a loop, and how soon its page is ready."""
