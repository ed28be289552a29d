"""Long tables: three key columns and a value column, in CSV, TSV or Parquet."""
