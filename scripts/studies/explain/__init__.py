"""The explanations and the what-ifs, beside what real plants then do."""
