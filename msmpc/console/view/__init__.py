"""What the page shows of a loop, in the operator's words. The page only lays it out."""
