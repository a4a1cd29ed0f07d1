"""The past of a loop's signals in bounded memory, from its statuses and from its run log."""
