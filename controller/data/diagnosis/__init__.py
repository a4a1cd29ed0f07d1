"""What is wrong with a log's signals."""
