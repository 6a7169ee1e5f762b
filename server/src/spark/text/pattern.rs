//! Datetime patterns.
