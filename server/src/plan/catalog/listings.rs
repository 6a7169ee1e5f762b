//! The small tables with which `spark.catalog` and `SHOW` answer.

use std::sync::Arc;

use itertools::Itertools;

use super::databases::{Namespace, Schema};
use super::views::{GLOBAL, View};
use crate::error::{Error, Result};
use crate::functions;
use crate::plan::frame::Frame;
use crate::plan::resolver::Resolver;
use crate::postgres::Listed;
use crate::spark::types::{Field, Type};
use crate::spark::value::Value;

/// Spark's patterns: `*` stands for any text, and `|` separates choices.
pub fn matches(pattern: &Option<String>, name: &str) -> bool {
    let is_match = |choice: &str| {
        let regex = regex::Regex::new(&format!("(?i)^(?:{})$", choice.trim().replace('*', ".*")));
        regex.is_ok_and(|regex| regex.is_match(name))
    };
    pattern.as_ref().is_none_or(|pattern| pattern.split('|').any(is_match))
}

pub fn comment(field: &Field) -> Value {
    let metadata = field
        .metadata
        .as_deref()
        .and_then(|json| serde_json::from_str::<serde_json::Value>(json).ok());
    metadata.as_ref().and_then(|metadata| metadata.get("comment")?.as_str()).into()
}

/// A line in a list of tables.
pub enum Entry {
    View { global: bool, view: Arc<View> },
    Table(Schema, Listed),
}

impl Entry {
    pub fn name(&self) -> &str {
        match self {
            Self::View { view, .. } => &view.name,
            Self::Table(_, table) => &table.name,
        }
    }

    pub fn namespace(&self) -> Option<&str> {
        match self {
            Self::View { global, .. } => global.then_some(GLOBAL),
            Self::Table(schema, _) => Some(&schema.name),
        }
    }

    pub fn is_temporary(&self) -> bool {
        matches!(self, Self::View { .. })
    }

    fn row(self) -> Vec<Value> {
        let (catalog, comment, kind) = match &self {
            Self::View { .. } => (None, None, "TEMPORARY"),
            Self::Table(schema, table) => {
                let kind = if table.is_view { "VIEW" } else { "EXTERNAL" };
                (Some(schema.catalog.as_str()), table.comment.as_deref(), kind)
            }
        };
        vec![
            self.name().into(),
            catalog.into(),
            Value::List(self.namespace().map(Into::into).into_iter().collect()),
            comment.into(),
            kind.into(),
            self.is_temporary().into(),
        ]
    }
}

impl Resolver<'_> {
    /// A small table, with its columns given as DDL.
    pub(super) fn listing(
        &self,
        schema: &str,
        rows: impl IntoIterator<Item = Vec<Value>>,
    ) -> Result<Frame> {
        let Type::Struct(fields) = crate::sql::parse_json_or_ddl(schema, Default::default())?
        else {
            return Err(Error::internal("A listing needs columns."));
        };
        self.rows(fields.to_vec(), &rows.into_iter().collect_vec())
    }

    /// What a namespace holds, and then the session's own views, which every list shows.
    pub(super) fn entries_in(
        &self,
        namespace: &[String],
        pattern: &Option<String>,
        views_only: bool,
    ) -> Result<Vec<Entry>> {
        let views = |global| {
            self.list_views(global).into_iter().map(move |view| Entry::View { global, view })
        };
        let own = match self.namespace(namespace)? {
            Namespace::Default => Vec::new(),
            Namespace::Global => views(true).collect(),
            Namespace::Postgres(schema) => (self.tables_in(&schema)?.into_iter())
                .filter(|table| table.is_view || !views_only)
                .map(|table| Entry::Table(schema.clone(), table))
                .collect(),
        };
        let all = own.into_iter().chain(views(false));
        Ok(all.filter(|entry| matches(pattern, entry.name())).collect())
    }

    pub(super) fn find_entry(&self, name: &[String]) -> Result<Option<Entry>> {
        if let Some(view) = self.find_view(name) {
            return Ok(Some(Entry::View { global: name.len() > 1, view }));
        }
        Ok(self.find_table(name)?.map(|(table, listed)| Entry::Table(table.schema, listed)))
    }

    pub(super) fn tables(&self, entries: Vec<Entry>) -> Result<Frame> {
        let schema = "name STRING, catalog STRING, namespace ARRAY<STRING>, description STRING, \
                      tableType STRING, isTemporary BOOLEAN";
        self.listing(schema, entries.into_iter().map(Entry::row))
    }

    /// The schemas that `keep` chooses, of a catalog or else of the current one.
    pub(super) fn databases(
        &self,
        catalog: &[String],
        keep: impl Fn(&str) -> bool,
    ) -> Result<Frame> {
        let (catalog, schemas) = self.schemas_in(catalog)?;
        let rows = schemas.iter().filter(|schema| keep(&schema.name)).map(|schema| {
            let (name, comment) = (schema.name.as_str(), schema.comment.as_deref());
            vec![name.into(), catalog.as_str().into(), comment.into(), "".into()]
        });
        self.listing("name STRING, catalog STRING, description STRING, locationUri STRING", rows)
    }

    pub(super) fn columns_of(&self, name: &[String]) -> Result<Frame> {
        let row = |field: Field| {
            let own = [
                field.name.as_str().into(),
                comment(&field),
                field.ty.to_string().into(),
                field.nullable.into(),
            ];
            own.into_iter().pad_using(7, |_| false.into()).collect()
        };
        let schema = "name STRING, description STRING, dataType STRING, nullable BOOLEAN, \
                      isPartition BOOLEAN, isBucket BOOLEAN, isCluster BOOLEAN";
        self.listing(
            schema,
            Resolver::new(self.job, false).named_table(name)?.fields().into_iter().map(row),
        )
    }

    pub(super) fn function_names(&self, pattern: &Option<String>) -> Vec<String> {
        let own = functions::all().map(|(_, name, _)| name.to_owned());
        let all = own.chain(self.session.registry.function_names());
        all.filter(|name| matches(pattern, name)).sorted().dedup().collect()
    }

    pub(super) fn find_function(&self, name: &str) -> Result<String> {
        let name = name.to_lowercase();
        match self.session.registry.function_names().contains(&name) {
            true => Ok(name),
            false => functions::find(&name).map(|_| name),
        }
    }

    pub(super) fn functions(&self, names: Vec<String>) -> Result<Frame> {
        let row = |name: String| {
            vec![name.into(), Value::Null, Value::Null, Value::Null, "".into(), true.into()]
        };
        let schema = "name STRING, catalog STRING, namespace ARRAY<STRING>, description STRING, \
                      className STRING, isTemporary BOOLEAN";
        self.listing(schema, names.into_iter().map(row))
    }
}
