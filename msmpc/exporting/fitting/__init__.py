"""Whether an export fits a board, and which setting would make it fit."""
