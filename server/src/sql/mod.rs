//! Spark SQL text to Connect plan messages.
