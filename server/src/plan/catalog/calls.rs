//! `spark.catalog`. There is one catalog, with one database, and it holds only temporary views.

use std::sync::Arc;

use itertools::Itertools;
use sparkgres_proto as pb;
use sparkgres_proto::catalog::CatType;

use super::views::{GLOBAL, View, not_found};
use crate::error::{Error, Result};
use crate::plan::frame::Frame;
use crate::plan::resolver::{Resolver, required};
use crate::spark::functions;
use crate::spark::types::{Field, Type};
use crate::spark::value::Value;
use crate::sql::parse_name;

pub const CATALOG: &str = "spark_catalog";
pub const DATABASE: &str = "default";

/// Spark's patterns: `*` stands for any text, and `|` separates choices.
pub fn matches(pattern: &Option<String>, name: &str) -> bool {
    let is_match = |choice: &str| {
        let regex = regex::Regex::new(&format!("(?i)^(?:{})$", choice.trim().replace('*', ".*")));
        regex.is_ok_and(|regex| regex.is_match(name))
    };
    pattern.as_ref().is_none_or(|pattern| pattern.split('|').any(is_match))
}

pub fn function_names(pattern: &Option<String>) -> impl Iterator<Item = &'static str> {
    functions::all().map(|(_, name, _)| name).filter(|name| matches(pattern, name)).sorted()
}

/// Says whether the database is that of the global views.
pub fn check_database(name: &[String]) -> Result<bool> {
    let is = |part: &String, known: &str| part.eq_ignore_ascii_case(known);
    match name {
        [] => Ok(false),
        [only] if is(only, DATABASE) || is(only, CATALOG) || is(only, GLOBAL) => {
            Ok(is(only, GLOBAL))
        }
        [catalog, database] if is(catalog, CATALOG) && is(database, DATABASE) => Ok(false),
        _ => Err(Error::analysis(
            "SCHEMA_NOT_FOUND",
            format!("The schema `{}` cannot be found.", name.join(".")),
        )),
    }
}

impl Resolver<'_> {
    /// A small table, with its columns given as DDL.
    pub(super) fn listing(
        &self,
        schema: &str,
        rows: impl IntoIterator<Item = Vec<Value>>,
    ) -> Result<Frame> {
        let Type::Struct(fields) = Type::parse(schema)? else {
            return Err(Error::internal("A listing needs columns."));
        };
        self.rows(fields.to_vec(), &rows.into_iter().collect_vec())
    }

    pub(super) fn view_named(&self, name: &[String]) -> Result<Arc<View>> {
        self.find_view(name).ok_or_else(|| not_found(name))
    }

    /// The views that a listing of this database shows, and whether each is global.
    pub(super) fn views_in(
        &self,
        database: &[String],
        pattern: &Option<String>,
    ) -> Result<Vec<(bool, Arc<View>)>> {
        let kinds = check_database(database)?.then_some(true).into_iter().chain([false]);
        let views = kinds
            .flat_map(|global| self.list_views(global).into_iter().map(move |view| (global, view)));
        Ok(views.filter(|(_, view)| matches(pattern, &view.name)).collect())
    }

    pub fn catalog_call(&self, message: &pb::Catalog) -> Result<Frame> {
        let text = |value: &str| self.listing("value STRING", [vec![value.into()]]);
        let truth = |value: bool| self.listing("value BOOLEAN", [vec![value.into()]]);
        let database = |name: &Option<String>| name.as_deref().map_or(Ok(Vec::new()), parse_name);
        let full = |db: &Option<String>, name: &str| {
            Ok::<_, Error>([database(db)?, parse_name(name)?].concat())
        };
        let relation =
            |name: &str| Ok::<_, Error>(self.view_named(&parse_name(name)?)?.relation.clone());
        let cache = &self.session.cache;
        match required(message.cat_type.as_ref(), "a catalog call")? {
            CatType::CurrentCatalog(_) => return text(CATALOG),
            CatType::CurrentDatabase(_) => return text(DATABASE),
            CatType::ListCatalogs(call) => {
                let rows =
                    matches(&call.pattern, CATALOG).then(|| vec![CATALOG.into(), Value::Null]);
                return self.listing("name STRING, description STRING", rows);
            }
            CatType::ListDatabases(call) => {
                return self.databases(matches(&call.pattern, DATABASE));
            }
            CatType::GetDatabase(call) => {
                return check_database(&parse_name(&call.db_name)?)
                    .and_then(|_| self.databases(true));
            }
            CatType::DatabaseExists(call) => {
                return truth(check_database(&parse_name(&call.db_name)?).is_ok());
            }
            CatType::ListTables(pb::ListTables { db_name, pattern })
            | CatType::ListViews(pb::ListViews { db_name, pattern }) => {
                return self.tables(self.views_in(&database(db_name)?, pattern)?);
            }
            CatType::GetTable(call) => {
                let name = full(&call.db_name, &call.table_name)?;
                return self.tables(vec![(name.len() > 1, self.view_named(&name)?)]);
            }
            CatType::TableExists(call) => {
                return truth(self.find_view(&full(&call.db_name, &call.table_name)?).is_some());
            }
            CatType::ListColumns(call) => {
                return self.columns_of(&full(&call.db_name, &call.table_name)?);
            }
            CatType::ListFunctions(call) => return self.functions(function_names(&call.pattern)),
            CatType::GetFunction(call) => {
                let name = call.function_name.to_lowercase();
                return functions::find(&name).and_then(|_| self.functions([&*name]));
            }
            CatType::FunctionExists(call) => {
                return truth(functions::find(&call.function_name.to_lowercase()).is_ok());
            }
            CatType::DropTempView(call) => {
                return truth(self.drop_view(std::slice::from_ref(&call.view_name)));
            }
            CatType::DropGlobalTempView(call) => {
                return truth(self.drop_view(&[GLOBAL.into(), call.view_name.clone()]));
            }
            CatType::IsCached(call) => {
                return truth(cache.level(&relation(&call.table_name)?).is_some());
            }
            CatType::DropView(call) => {
                self.drop_existing(&parse_name(&call.view_name)?, call.if_exists)?
            }
            CatType::SetCurrentDatabase(call) => drop(check_database(&parse_name(&call.db_name)?)?),
            CatType::SetCurrentCatalog(call) if call.catalog_name == CATALOG => {}
            CatType::SetCurrentCatalog(call) => {
                return Err(Error::analysis(
                    "CATALOG_NOT_FOUND",
                    format!("The catalog `{}` cannot be found.", call.catalog_name),
                ));
            }
            CatType::CacheTable(call) => {
                cache.add(&relation(&call.table_name)?, call.storage_level)
            }
            CatType::UncacheTable(call) => cache.remove(&relation(&call.table_name)?),
            CatType::RefreshTable(call) => cache.refresh(&relation(&call.table_name)?),
            CatType::ClearCache(_) => cache.clear(),
            CatType::RefreshByPath(_) => {
                return Err(Error::unsupported("refreshByPath; use `unpersist`"));
            }
            _ => {
                return Err(Error::unsupported(
                    "managed tables and databases; use temporary views",
                ));
            }
        }
        self.rows(Vec::new(), &[])
    }

    pub(super) fn drop_existing(&self, name: &[String], if_exists: bool) -> Result<()> {
        if self.drop_view(name) || if_exists { Ok(()) } else { Err(not_found(name)) }
    }

    fn databases(&self, listed: bool) -> Result<Frame> {
        let row = vec![DATABASE.into(), CATALOG.into(), "default database".into(), "".into()];
        self.listing(
            "name STRING, catalog STRING, description STRING, locationUri STRING",
            listed.then_some(row),
        )
    }

    fn tables(&self, views: Vec<(bool, Arc<View>)>) -> Result<Frame> {
        let row = |(global, view): (bool, Arc<View>)| {
            let namespace = Value::List(global.then(|| GLOBAL.into()).into_iter().collect());
            vec![
                view.name.as_str().into(),
                Value::Null,
                namespace,
                Value::Null,
                "TEMPORARY".into(),
                true.into(),
            ]
        };
        let schema = "name STRING, catalog STRING, namespace ARRAY<STRING>, description STRING, \
                      tableType STRING, isTemporary BOOLEAN";
        self.listing(schema, views.into_iter().map(row))
    }

    fn columns_of(&self, name: &[String]) -> Result<Frame> {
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

    fn functions<'n>(&self, names: impl IntoIterator<Item = &'n str>) -> Result<Frame> {
        let row = |name: &str| {
            vec![name.into(), Value::Null, Value::Null, Value::Null, "".into(), true.into()]
        };
        let schema = "name STRING, catalog STRING, namespace ARRAY<STRING>, description STRING, \
                      className STRING, isTemporary BOOLEAN";
        self.listing(schema, names.into_iter().map(row))
    }
}

pub fn comment(field: &Field) -> Value {
    let metadata = field
        .metadata
        .as_deref()
        .and_then(|json| serde_json::from_str::<serde_json::Value>(json).ok());
    metadata.as_ref().and_then(|metadata| metadata.get("comment")?.as_str()).into()
}
