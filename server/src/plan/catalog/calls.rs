//! `spark.catalog`.

use sparkgres_proto as pb;
use sparkgres_proto::catalog::CatType;

use super::databases::Namespace;
use super::listings::matches;
use super::views::{GLOBAL, not_found};
use crate::access::Options;
use crate::error::{Error, Result};
use crate::plan::frame::Frame;
use crate::plan::resolver::{Resolver, required};
use crate::spark::value::Value;
use crate::sql::parse_name;

impl Resolver<'_> {
    /// What the cache knows a view or table by.
    pub(super) fn cache_key(&self, name: &[String]) -> Result<pb::Relation> {
        match self.find_view(name) {
            Some(view) => Ok(view.relation.clone()),
            None => self.existing_table(name)?.0.relation(&Options::new()),
        }
    }

    pub fn catalog_call(&self, message: &pb::Catalog) -> Result<Frame> {
        let text = |value: &str| self.listing("value STRING", [vec![value.into()]]);
        let truth = |value: bool| self.listing("value BOOLEAN", [vec![value.into()]]);
        let database = |name: &Option<String>| name.as_deref().map_or(Ok(Vec::new()), parse_name);
        let full = |db: &Option<String>, name: &str| {
            Ok::<_, Error>([database(db)?, parse_name(name)?].concat())
        };
        let relation = |name: &str| self.cache_key(&parse_name(name)?);
        let cache = &self.session.cache;
        match required(message.cat_type.as_ref(), "a catalog call")? {
            CatType::CurrentCatalog(_) => return text(self.current().names().0),
            CatType::CurrentDatabase(_) => return text(self.current().names().1),
            CatType::ListCatalogs(call) => {
                let names = self.catalog_names().filter(|name| matches(&call.pattern, name));
                let rows = names.map(|name| vec![name.into(), Value::Null]);
                return self.listing("name STRING, description STRING", rows);
            }
            CatType::ListDatabases(call) => {
                return self.databases(&[], |name| matches(&call.pattern, name));
            }
            CatType::GetDatabase(call) => {
                let found = self.namespace(&parse_name(&call.db_name)?)?;
                let ((catalog, own), is_global) =
                    (found.names(), matches!(found, Namespace::Global));
                return self.databases(&[catalog.into()], |name| name == own || is_global);
            }
            CatType::DatabaseExists(call) => {
                return truth(self.find_namespace(&parse_name(&call.db_name)?)?.is_some());
            }
            CatType::ListTables(call) => {
                return self.tables(self.entries_in(
                    &database(&call.db_name)?,
                    &call.pattern,
                    false,
                )?);
            }
            CatType::ListViews(call) => {
                return self.tables(self.entries_in(
                    &database(&call.db_name)?,
                    &call.pattern,
                    true,
                )?);
            }
            CatType::GetTable(call) => {
                let name = full(&call.db_name, &call.table_name)?;
                return self.tables(vec![self.find_entry(&name)?.ok_or_else(|| not_found(&name))?]);
            }
            CatType::TableExists(call) => {
                return truth(self.find_entry(&full(&call.db_name, &call.table_name)?)?.is_some());
            }
            CatType::ListColumns(call) => {
                return self.columns_of(&full(&call.db_name, &call.table_name)?);
            }
            CatType::ListFunctions(call) => {
                return self.functions(self.function_names(&call.pattern));
            }
            CatType::GetFunction(call) => {
                return self.functions(vec![self.find_function(&call.function_name)?]);
            }
            CatType::FunctionExists(call) => {
                return truth(self.find_function(&call.function_name).is_ok());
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
            CatType::SetCurrentDatabase(call) => self.enter(&parse_name(&call.db_name)?)?,
            CatType::SetCurrentCatalog(call) => self.enter_catalog(&call.catalog_name)?,
            CatType::CacheTable(call) => cache.add(
                &relation(&call.table_name)?,
                call.storage_level,
                &self.session.engine.memory,
            )?,
            CatType::UncacheTable(call) => cache.remove(&relation(&call.table_name)?),
            CatType::RefreshTable(call) => {
                let name = parse_name(&call.table_name)?;
                match self.find_view(&name) {
                    Some(view) => cache.refresh(&view.relation),
                    None => self.forget_rows_of(&self.existing_table(&name)?.0)?,
                }
            }
            CatType::ClearCache(_) => cache.clear(),
            CatType::RefreshByPath(_) => {
                return Err(Error::unsupported("refreshByPath; use `unpersist`"));
            }
            _ => {
                return Err(Error::unsupported(
                    "this call of spark.catalog; create tables with saveAsTable",
                ));
            }
        }
        self.rows(Vec::new(), &[])
    }

    pub(super) fn drop_existing(&self, name: &[String], if_exists: bool) -> Result<()> {
        if self.drop_view(name) {
            Ok(())
        } else if self.find_table(name)?.is_some() {
            Err(Error::unsupported("dropping a table or view in PostgreSQL"))
        } else if if_exists {
            Ok(())
        } else {
            Err(not_found(name))
        }
    }
}
