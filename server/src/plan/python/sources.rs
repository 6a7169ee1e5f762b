//! Python data sources: planning in one process, and then one run for each partition.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryArray};
use bytes::Bytes;
use futures::{FutureExt, StreamExt, stream};
use itertools::Itertools;
use serde_json::{Value as Json, json};
use sparkgres_proto as pb;
use sparkgres_proto::common_inline_user_defined_data_source::DataSource as Language;
use sparkgres_proto::write_operation::{SaveMode, SaveType};

use super::stream::apply;
use super::{Code, in_analysis, row_type, types};
use crate::error::{Error, Result};
use crate::plan::frame::Frame;
use crate::plan::resolver::{Resolver, required};
use crate::spark::types::{Field, Type};
use crate::spark::value::Value;

type Source = pb::CommonInlineUserDefinedDataSource;

fn code(source: &Source) -> Result<Code> {
    let Language::PythonDataSource(own) = required(source.data_source.as_ref(), "a data source")?;
    let (name, version) = (source.name.clone(), own.python_ver.clone());
    Ok(Code { name, version, pickles: vec![own.command.clone()] })
}

fn with_paths(options: &BTreeMap<String, String>, paths: &[String]) -> BTreeMap<String, String> {
    let mut options = options.clone();
    match paths {
        [] => None,
        [path] => options.insert("path".into(), path.clone()),
        _ => options.insert("paths".into(), json!(paths).to_string()),
    };
    options
}

impl Resolver<'_> {
    fn ask_source(&self, code: &Code, details: Json) -> Result<(Json, Vec<Bytes>)> {
        let task = self.python_task(code, details, &[], Vec::new())?;
        self.wait(task.ask(None)).map_err(|error| {
            let what = format!("The Python data source {} failed", code.name);
            in_analysis(error, "PYTHON_DATA_SOURCE_ERROR", &what)
        })
    }

    pub fn read_python(
        &self,
        source: &Source,
        request: &pb::read::DataSource,
        schema: Option<Type>,
    ) -> Result<Frame> {
        let (code, options) = (code(source)?, with_paths(&request.options, &request.paths));
        let details =
            json!({ "kind": "source", "options": options, "has_schema": schema.is_some() });
        let (answer, pickles) = self.ask_source(&code, details)?;
        let stated = answer.as_str().unwrap_or_default();
        let stated = || crate::sql::parse_json_or_ddl(stated, self.settings.switches);
        let ty = schema.map_or_else(stated, Ok)?;
        let (schema, fields) = (ty.to_json(), row_type(ty)?);
        if !self.runs {
            return self.rows(fields, &[]);
        }
        let details = json!({ "kind": "reader", "schema": schema });
        let (_, mut pickles) = self.ask_source(&Code { pickles, ..code.clone() }, details)?;
        // The reader comes first, and then its partitions.
        let partitions = pickles.split_off(pickles.len().min(1)).into_iter().map(|pickle| {
            vec![(vec![Arc::new(BinaryArray::from_vec(vec![&pickle])) as ArrayRef], 1)]
        });
        let inputs = vec![Field::new("partition", Type::Binary, true)];
        let frame = self.in_memory(inputs.clone(), partitions.collect())?;
        let (code, details) =
            (Code { pickles, ..code }, json!({ "kind": "read", "schema": schema }));
        let task = self.python_task(&code, details, &inputs, types(&fields))?;
        self.expect_large_input();
        let step = self.stream(&code.name, task, &frame.columns, fields);
        apply(frame, step)
    }

    pub fn write_python(&self, source: &Source, message: &pb::WriteOperation) -> Result<()> {
        let overwrite = match message.mode() {
            SaveMode::Append => false,
            SaveMode::Overwrite => true,
            _ => {
                let message = "A Python data source is written in the mode append or overwrite.";
                return Err(Error::analysis("UNSUPPORTED_DATA_SOURCE_SAVE_MODE", message));
            }
        };
        let paths = match &message.save_type {
            Some(SaveType::Path(path)) => std::slice::from_ref(path),
            _ => &[],
        };
        let (code, options) = (code(source)?, with_paths(&message.options, paths));
        let frame = self.relation(required(message.input.as_ref(), "a write")?)?;
        let _step = self.writing("Write to a Python data source", Some(&code.name));
        let schema = Type::record(frame.fields()).to_json();
        let details = json!({ "kind": "writer", "options": options, "schema": schema, "overwrite": overwrite });
        let mut writer = Code { pickles: self.ask_source(&code, details)?.1, ..code };

        let fields = vec![Field::new("message", Type::Binary, true)];
        let task =
            self.python_task(&writer, json!({ "kind": "write" }), &frame.fields(), types(&fields))?;
        let step = self.stream(&writer.name, task, &frame.columns, fields);
        let partitions = self.run_partitions(&apply(frame, step)?)?;
        let mut messages = vec![Bytes::new(); partitions.len()];
        let numbered =
            partitions.into_iter().enumerate().map(|(at, it)| it.map(move |it| (at, it)));
        let mut batches = stream::select_all(numbered.collect_vec());
        let outcome = self.wait(async {
            while let Some((at, batch)) = batches.next().await {
                for column in batch?.columns() {
                    messages[at] = Bytes::copy_from_slice(Value::read(column, 0)?.bytes()?);
                }
            }
            Ok::<_, Error>(())
        });
        drop(batches);
        writer.pickles.extend(messages);
        let kind = if outcome.is_ok() { "commit" } else { "abort" };
        let end = self.python_task(&writer, json!({ "kind": kind }), &[], Vec::new())?.ask(None);
        match outcome {
            Ok(()) => self.wait(end).map(drop),
            Err(error) => {
                // It runs on even if the query was cancelled.
                let _ = self.wait(crate::threads::network().spawn(end).map(Ok::<_, Error>));
                Err(error)
            }
        }
    }
}
