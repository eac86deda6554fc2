"""Parse files with libraries: text, workbooks and Parquet into cells, Matrix Market and HDF5 into arrays."""
