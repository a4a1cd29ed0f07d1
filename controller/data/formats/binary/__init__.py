"""Files that are not text: archives, workbooks, MAT, HDF5 and Parquet."""
