//! The formats that are text. `decode` makes UTF-8 of a file, `lines` cuts it up, each format
//! turns lines into rows, and `rows` gathers those into batches.

mod decode;
mod json;
mod lines;
mod rows;

pub use json::JsonReader;
