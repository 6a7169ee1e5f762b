"""The stress test: reads and writes keep their promises while others change the database."""
