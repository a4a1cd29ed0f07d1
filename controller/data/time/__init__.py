"""Reading a table's time stamps, and putting its rows on an even grid."""
