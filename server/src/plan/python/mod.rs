//! Python functions in a plan.
//!
//! A `call` in an expression stays one until the plan is optimised, so that filters and columns
//! move past it; `extract` then gives it a step of its own. Functions of whole partitions and groups
//! (`maps`), table functions (`tables`) and data sources (`sources`) are a `stream` from the start.

mod call;
mod extract;
mod groups;
mod maps;
mod registry;
mod sources;
mod stream;
mod tables;

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use serde_json::{Value as Json, json};

pub use self::call::{KERNEL, is_python_aggregate};
pub use self::extract::call_python_in_steps;
pub use self::registry::Registry;
use super::config::TIME_ZONE;
use super::resolver::Resolver;
use crate::error::{Class, Error, Result};
use crate::python::Task;
use crate::spark::types::{Field, Type};

/// The starts of the settings that the Python side reads.
const SETTINGS: [&str; 4] = [
    "spark.executorEnv.",
    "spark.sql.execution.",
    "spark.sql.legacy.execution.",
    "spark.sql.python.",
];

/// A client's code.
#[derive(Clone)]
struct Code {
    name: String,
    /// The client's version of Python.
    version: String,
    pickles: Vec<Bytes>,
}

impl Resolver<'_> {
    /// `details` has the `kind` of task, which is PySpark's number for it or a word of ours.
    fn python_task(
        &self,
        code: &Code,
        mut details: Json,
        inputs: &[Field],
        outputs: Vec<Type>,
    ) -> Result<Arc<Task>> {
        let config = self.session.config();
        let is_read = |key: &String| SETTINGS.iter().any(|start| key.starts_with(start));
        let settings: BTreeMap<_, _> =
            config.all().into_iter().filter(|it| is_read(&it.0)).collect();
        details["settings"] = json!(settings);
        details["zone"] = json!(config.get(TIME_ZONE));
        (details["name"], details["version"]) = (json!(code.name), json!(code.version));
        let inputs = (inputs, self.settings.zone);
        Task::new(&self.session.python, details, code.pickles.clone(), inputs, outputs)
    }
}

/// An exception in a step of planning is an error of analysis.
fn in_analysis(error: Error, condition: &'static str, what: &str) -> Error {
    match error.class() {
        Class::Python => Error::analysis(condition, format!("{what}: {}", error.message())),
        _ => error,
    }
}

fn row_type(ty: Type) -> Result<Vec<Field>> {
    match ty {
        Type::Struct(fields) => Ok(fields.to_vec()),
        other => {
            let message = format!("The schema must be a struct type, but is \"{}\".", other.sql());
            Err(Error::analysis("INVALID_SCHEMA.NON_STRUCT_TYPE", message))
        }
    }
}

fn types(fields: &[Field]) -> Vec<Type> {
    fields.iter().map(|field| field.ty.clone()).collect()
}
