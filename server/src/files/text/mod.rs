//! The formats that are text. `decode` makes UTF-8 of a file, `lines` cuts it up, each format
//! turns lines into rows, and `rows` gathers those into batches. `encode` writes them.

mod csv;
mod decode;
mod encode;
mod json;
mod lines;
mod long_array;
mod plain;
mod rows;

pub use csv::CsvReader;
pub use encode::TextWriter;
pub use json::JsonReader;
pub use plain::TextReader;
