//! All that a session can name, across catalogs, for clients that browse.

use super::databases::{CATALOG, DATABASE, Schema};
use super::views::GLOBAL;
use crate::error::Result;
use crate::plan::Job;
use crate::plan::resolver::Resolver;
use crate::spark::types::Field;

/// A table or view, by its catalog, its schema and its own name.
#[derive(Clone)]
pub struct Named {
    pub parts: [String; 3],
    pub is_view: bool,
}

impl Job {
    pub fn catalogs(&self) -> Vec<String> {
        Resolver::new(self, false).catalog_names().map(Into::into).collect()
    }

    /// The catalog and the schema in which short names are looked for.
    pub fn namespace(&self) -> (String, String) {
        let namespace = Resolver::new(self, false).current();
        (namespace.names().0.into(), namespace.names().1.into())
    }

    pub async fn schemas(&self, catalog: String) -> Result<Vec<String>> {
        self.resolve(false, move |resolver| {
            let has_globals = catalog == CATALOG && !resolver.list_views(true).is_empty();
            let names = resolver.schemas_in(&[catalog])?.1.into_iter().map(|schema| schema.name);
            Ok(names.chain(has_globals.then(|| GLOBAL.into())).collect())
        })
        .await
    }

    pub async fn tables(&self, catalog: String, schema: String) -> Result<Vec<Named>> {
        self.resolve(false, move |resolver| {
            let named =
                |name, is_view| Named { parts: [catalog.clone(), schema.clone(), name], is_view };
            if catalog == CATALOG {
                let views = resolver.list_views(schema == GLOBAL);
                return Ok(views.iter().map(|view| named(view.name.clone(), true)).collect());
            }
            let tables =
                resolver.tables_in(&Schema { catalog: catalog.clone(), name: schema.clone() })?;
            Ok(tables.into_iter().map(|table| named(table.name, table.is_view)).collect())
        })
        .await
    }

    pub async fn columns(&self, table: Named) -> Result<Vec<Field>> {
        self.resolve(false, move |resolver| {
            let name = match &table.parts {
                [catalog, schema, _] if catalog == CATALOG && schema == DATABASE => {
                    &table.parts[2..]
                }
                [catalog, ..] if catalog == CATALOG => &table.parts[1..],
                whole => &whole[..],
            };
            Ok(resolver.named_table(name)?.fields())
        })
        .await
    }
}
