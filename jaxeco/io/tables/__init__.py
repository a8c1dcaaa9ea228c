"""Tables from text files, spreadsheets, R's files and Parquet."""
