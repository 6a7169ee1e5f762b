//! The VARIANT type, in Parquet's binary encoding of it, which PySpark reads too.
//!
//! In the engine a variant is a struct of two binary fields: its `value`, and the `metadata` that
//! lists the names of its objects' members.

mod convert;
mod path;
mod read;
mod schema;
mod write;

pub use self::convert::{cast, to_json};
pub use self::path::Path;
pub use self::read::{Content, Variant};
pub use self::schema::{merge, schema_of, spelled};
pub use self::write::{from_json, from_node, from_value, holds};

/// The low two bits of a value's first byte.
const PRIMITIVE: u8 = 0;
const SHORT_STRING: u8 = 1;
const OBJECT: u8 = 2;
const ARRAY: u8 = 3;

/// The other six, for a primitive. Integers and decimals have one for each width, narrowest first.
const NULL: u8 = 0;
const TRUE: u8 = 1;
const FALSE: u8 = 2;
const INT8: u8 = 3;
const INT64: u8 = 6;
const DOUBLE: u8 = 7;
const DECIMAL4: u8 = 8;
const DECIMAL16: u8 = 10;
const DATE: u8 = 11;
const TIMESTAMP: u8 = 12;
const TIMESTAMP_NTZ: u8 = 13;
const FLOAT: u8 = 14;
const BINARY: u8 = 15;
const STRING: u8 = 16;
const UUID: u8 = 20;

const VERSION: u8 = 1;
