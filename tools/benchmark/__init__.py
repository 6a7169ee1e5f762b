"""Measures sparkgres beside other ways to move data between PostgreSQL and Python."""
