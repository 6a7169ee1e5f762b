//! The schemas and tables of a database. Asking for them starts no snapshot.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::options::{Format, ReadOptions, ReadRequest};
use super::scope::Scope;
use super::sql::{Ident, Literal};
use crate::error::Result;

/// A schema, or a table or view.
pub struct Listed {
    pub name: String,
    pub comment: Option<String>,
    pub is_view: bool,
}

pub struct Listing<'a> {
    scope: &'a Arc<Scope>,
    options: ReadOptions,
}

/// The table as the option `dbtable` takes it.
pub fn qualified_name(schema: &str, table: &str) -> String {
    format!("{}.{}", Ident::new(schema), Ident::new(table))
}

impl<'a> Listing<'a> {
    /// `login` holds the options of `format("jdbc")` that say how to connect.
    pub fn new(scope: &'a Arc<Scope>, mut login: BTreeMap<String, String>) -> Result<Self> {
        login.insert("dbtable".into(), "pg_catalog.pg_class".into());
        let request =
            ReadRequest { format: Format::Jdbc, options: login, predicates: vec![], schema: None };
        Ok(Self { scope, options: ReadOptions::parse(&request, scope.settings())? })
    }

    /// All but PostgreSQL's storage for long values and temporary tables.
    pub async fn schemas(&self) -> Result<Vec<Listed>> {
        self.list(
            "SELECT nspname, pg_catalog.obj_description(oid, 'pg_namespace'), false \
             FROM pg_catalog.pg_namespace WHERE nspname !~ '^pg_(toast|temp_)' ORDER BY 1",
        )
        .await
    }

    /// All of a schema's, or the one of exactly this name.
    pub async fn tables(&self, schema: &str, only: Option<&str>) -> Result<Vec<Listed>> {
        // No name holds a NUL, and no statement can.
        if schema.contains('\0') || only.is_some_and(|name| name.contains('\0')) {
            return Ok(Vec::new());
        }
        let named = only.map(|name| format!("AND relname = {}", Literal::text(name)));
        self.list(&format!(
            "SELECT relname, pg_catalog.obj_description(c.oid, 'pg_class'), relkind IN ('v', 'm') \
             FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace \
             WHERE relkind IN ('r', 'p', 'f', 'v', 'm') AND nspname = {} {} ORDER BY 1",
            Literal::text(schema),
            named.unwrap_or_default()
        ))
        .await
    }

    async fn list(&self, query: &str) -> Result<Vec<Listed>> {
        let rows = self.scope.borrow(&self.options).await?.query(query).await?;
        let listed = rows.iter().map(|row| {
            let cell = |index: usize| row.get(index).cloned().flatten();
            let is_view = cell(2).as_deref() == Some("t");
            Listed { name: cell(0).unwrap_or_default(), comment: cell(1), is_view }
        });
        Ok(listed.collect())
    }
}
