//! JSON, CSV and Parquet.
