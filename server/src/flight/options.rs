//! Flight's session options: `catalog`, `schema`, and Spark's settings.
//!
//! arrow-flight lacks these messages, so they are declared here.

use std::collections::BTreeMap;

use bytes::Bytes;
use prost::{Message, Oneof};

use super::client::Client;
use super::statement;
use super::status::malformed;
use crate::error::{Error, Result};
use crate::plan::Bound;

const CATALOG: &str = "catalog";
const SCHEMA: &str = "schema";
/// `CloseSessionResult.Status.CLOSED`
const CLOSED: i32 = 1;

/// Both `SetSessionOptionsRequest` and `GetSessionOptionsResult`.
#[derive(Message)]
struct Options {
    #[prost(btree_map = "string, message", tag = "1")]
    values: BTreeMap<String, OptionValue>,
}

/// With no value, it unsets an option.
#[derive(Clone, PartialEq, Message)]
struct OptionValue {
    #[prost(oneof = "Value", tags = "1, 2, 3, 4, 5")]
    value: Option<Value>,
}

#[derive(Clone, PartialEq, Oneof)]
enum Value {
    #[prost(string, tag = "1")]
    Text(String),
    #[prost(bool, tag = "2")]
    Flag(bool),
    #[prost(sfixed64, tag = "3")]
    Whole(i64),
    #[prost(double, tag = "4")]
    Real(f64),
    #[prost(bytes, tag = "5")]
    List(Vec<u8>),
}

#[derive(Message)]
struct CloseSessionResult {
    #[prost(int32, tag = "1")]
    status: i32,
}

/// The options come in the order of their names, and so the catalog before the schema.
pub async fn set(client: &Client, request: Bytes) -> Result<Vec<u8>> {
    for (name, OptionValue { value }) in Options::decode(request).map_err(malformed)?.values {
        let value = match value {
            None => None,
            Some(Value::Text(text)) => Some(text),
            Some(Value::Flag(flag)) => Some(flag.to_string()),
            Some(Value::Whole(number)) => Some(number.to_string()),
            Some(Value::Real(number)) => Some(number.to_string()),
            Some(Value::List(_)) => return Err(Error::unsupported("a list as a session option")),
        };
        if name == CATALOG || name == SCHEMA {
            let value = value.ok_or_else(|| Error::invalid(format!("The {name} needs a name.")))?;
            let verb = if name == CATALOG { "SET CATALOG" } else { "USE" };
            let text = format!("{verb} `{}`", value.replace('`', "``"));
            statement::update(client, Bound::plain(text)).await?;
            continue;
        }
        let session = client.keep_session()?;
        match value {
            Some(value) => session.state.config().set(name, value)?,
            None => session.state.config().unset(&name)?,
        }
    }
    // A result with no errors in it.
    Ok(Vec::new())
}

/// Settings may hold secrets, and are left to `SET`, which hides those.
pub async fn get(client: &Client) -> Result<Vec<u8>> {
    let (catalog, schema) = client.analyze(|job| async move { Ok(job.namespace()) }).await?;
    let option = |(name, text): (&str, String)| {
        (name.to_owned(), OptionValue { value: Some(Value::Text(text)) })
    };
    Ok(Options { values: [(CATALOG, catalog), (SCHEMA, schema)].map(option).into() }
        .encode_to_vec())
}

pub fn close(client: &Client) -> Result<Vec<u8>> {
    client.close_session()?;
    Ok(CloseSessionResult { status: CLOSED }.encode_to_vec())
}
