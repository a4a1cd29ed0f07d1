"""The messages, their codec and the rules of their sequence. No sockets and no clock."""
