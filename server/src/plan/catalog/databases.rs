//! Named databases as catalogs: which schema or table a name means.
//!
//! A name matches exactly or, failing that, in the session's way of comparing names.

use datafusion::logical_expr::lit;
use itertools::Itertools;

use super::views::{GLOBAL, not_found};
use crate::access::{CONNECTION, Options};
use crate::error::{Error, Result};
use crate::plan::config::DEFAULT_CATALOG;
use crate::plan::expression::names::quote;
use crate::plan::resolver::Resolver;
use crate::postgres::{Format, Listed, Listing};
use crate::spark::typed::Typed;

/// The catalog that holds only temporary views, and its one schema.
pub const CATALOG: &str = "spark_catalog";
pub const DATABASE: &str = "default";
const DEFAULT_SCHEMA: &str = "public";

/// A schema of a named database.
#[derive(Clone, PartialEq)]
pub struct Schema {
    pub catalog: String,
    pub name: String,
}

#[derive(Clone, PartialEq)]
pub struct TableName {
    pub schema: Schema,
    pub name: String,
}

impl TableName {
    pub fn parts(&self) -> [String; 3] {
        [self.schema.catalog.clone(), self.schema.name.clone(), self.name.clone()]
    }
}

/// What Spark calls a database.
#[derive(Clone, Default)]
pub enum Namespace {
    #[default]
    Default,
    Global,
    Postgres(Schema),
}

impl Namespace {
    /// The catalog's name, and its own.
    pub fn names(&self) -> (&str, &str) {
        match self {
            Self::Default => (CATALOG, DATABASE),
            Self::Global => (CATALOG, GLOBAL),
            Self::Postgres(schema) => (&schema.catalog, &schema.name),
        }
    }
}

impl Resolver<'_> {
    /// Where short names are looked for. In a view, that is where the view was made.
    pub(super) fn current(&self) -> Namespace {
        let of_view = self.environment.borrow().namespace.clone();
        of_view.or_else(|| self.session.namespace.lock().clone()).unwrap_or_else(|| {
            let name = self.session.config().get(DEFAULT_CATALOG).unwrap_or_default();
            self.named_catalog(name.trim()).unwrap_or_default()
        })
    }

    /// Where a named database starts.
    fn named_catalog(&self, name: &str) -> Option<Namespace> {
        let catalog = self.session.engine.access.named.find(name)?.into();
        Some(Namespace::Postgres(Schema { catalog, name: DEFAULT_SCHEMA.into() }))
    }

    /// Corrects the result of a function that tells the current catalog or schema. Functions see
    /// no session, and so give the defaults.
    pub fn in_current_namespace(&self, function: &str, value: Typed) -> Typed {
        let expr = match function {
            "current_catalog" => lit(self.current().names().0),
            "current_schema" | "current_database" => lit(self.current().names().1),
            _ => return value,
        };
        Typed { expr, ..value }
    }

    pub(super) fn catalog_names(&self) -> impl Iterator<Item = &str> {
        self.session.engine.access.named.names().chain([CATALOG]).sorted()
    }

    /// The catalog that a name begins with, or else the current one, and the rest of the name.
    fn split_catalog<'n>(&self, name: &'n [String]) -> (Namespace, &'n [String]) {
        let Some((first, rest)) = name.split_first() else { return (self.current(), name) };
        match self.named_catalog(first) {
            Some(namespace) => (namespace, rest),
            None if first.eq_ignore_ascii_case(CATALOG) => (Namespace::Default, rest),
            None => (self.current(), name),
        }
    }

    /// The namespace that a name would mean if it existed.
    fn locate(&self, name: &[String]) -> Option<Namespace> {
        match self.split_catalog(name) {
            (namespace, []) => Some(namespace),
            (_, [only]) if name.len() == 1 && only.eq_ignore_ascii_case(GLOBAL) => {
                Some(Namespace::Global)
            }
            (Namespace::Postgres(schema), [only]) => {
                Some(Namespace::Postgres(Schema { name: only.clone(), ..schema }))
            }
            (_, [only]) if only.eq_ignore_ascii_case(DATABASE) => Some(Namespace::Default),
            _ => None,
        }
    }

    pub(super) fn find_namespace(&self, name: &[String]) -> Result<Option<Namespace>> {
        match self.locate(name) {
            Some(Namespace::Postgres(schema)) => {
                Ok(self.find_schema(schema)?.map(Namespace::Postgres))
            }
            other => Ok(other),
        }
    }

    pub(super) fn namespace(&self, name: &[String]) -> Result<Namespace> {
        self.find_namespace(name)?.ok_or_else(|| {
            let name =
                if name.is_empty() { quote([self.current().names().1]) } else { quote(name) };
            Error::analysis("SCHEMA_NOT_FOUND", format!("The schema {name} cannot be found."))
                .with_parameter("schemaName", name)
        })
    }

    /// `USE`. A catalog's name alone asks nothing of its database.
    pub(super) fn enter(&self, name: &[String]) -> Result<()> {
        let namespace = match self.split_catalog(name) {
            (catalog, []) => catalog,
            _ => self.namespace(name)?,
        };
        if matches!(namespace, Namespace::Global) {
            let message = format!("{GLOBAL} cannot be the current schema. Write {GLOBAL}.view.");
            return Err(Error::plain(crate::error::Class::Analysis, message));
        }
        *self.session.namespace.lock() = Some(namespace);
        Ok(())
    }

    pub(super) fn enter_catalog(&self, name: &str) -> Result<()> {
        if !self.catalog_names().any(|known| known.eq_ignore_ascii_case(name)) {
            let known = self.catalog_names().join(", ");
            let message = format!("The catalog `{name}` cannot be found. There are: {known}.");
            return Err(Error::analysis("CATALOG_NOT_FOUND", message));
        }
        match self.current().names().0.eq_ignore_ascii_case(name) {
            true => Ok(()),
            false => self.enter(&[name.to_owned()]),
        }
    }

    /// The catalog that a name gives, or else the current one, with the schemas in it.
    pub(super) fn schemas_in(&self, name: &[String]) -> Result<(String, Vec<Listed>)> {
        match self.split_catalog(name) {
            (Namespace::Postgres(Schema { catalog, .. }), []) => {
                let schemas = self.wait(self.listing_of(&catalog)?.schemas())?;
                Ok((catalog, schemas))
            }
            (_, []) => {
                let comment = Some("default database".into());
                Ok((
                    CATALOG.into(),
                    vec![Listed { name: DATABASE.into(), comment, is_view: false }],
                ))
            }
            _ => Ok((self.namespace(name)?.names().0.into(), Vec::new())),
        }
    }

    pub(super) fn tables_in(&self, schema: &Schema) -> Result<Vec<Listed>> {
        self.wait(self.listing_of(&schema.catalog)?.tables(&schema.name, None))
    }

    /// The table of a named database that a name would mean, as it is spelled.
    pub(super) fn table_name(&self, name: &[String]) -> Option<TableName> {
        let (table, namespace) = name.split_last()?;
        match self.locate(namespace)? {
            Namespace::Postgres(schema) => Some(TableName { schema, name: table.clone() }),
            _ => None,
        }
    }

    pub(super) fn find_table(&self, name: &[String]) -> Result<Option<(TableName, Listed)>> {
        let Some(table) = self.table_name(name) else { return Ok(None) };
        let listing = self.listing_of(&table.schema.catalog)?;
        let exact = self.wait(listing.tables(&table.schema.name, Some(&table.name)))?.pop();
        if let Some(listed) = exact {
            return Ok(Some((table, listed)));
        }
        let Some(schema) = self.find_schema(table.schema)? else { return Ok(None) };
        let listed = self.choose(&table.name, self.tables_in(&schema)?)?;
        Ok(listed.map(|listed| (TableName { schema, name: listed.name.clone() }, listed)))
    }

    pub(super) fn existing_table(&self, name: &[String]) -> Result<(TableName, Listed)> {
        self.find_table(name)?.ok_or_else(|| not_found(name))
    }

    fn find_schema(&self, schema: Schema) -> Result<Option<Schema>> {
        let all = self.wait(self.listing_of(&schema.catalog)?.schemas())?;
        Ok(self.choose(&schema.name, all)?.map(|listed| Schema { name: listed.name, ..schema }))
    }

    fn choose(&self, name: &str, mut all: Vec<Listed>) -> Result<Option<Listed>> {
        all.retain(|listed| self.settings.same_name(&listed.name, name));
        if let Some(exact) = all.iter().position(|listed| listed.name == name) {
            return Ok(Some(all.swap_remove(exact)));
        }
        all.into_iter().at_most_one().map_err(|several| {
            let several = several.map(|listed| quote([&listed.name])).join(" or ");
            let message = format!("The name `{name}` is ambiguous: it could be {several}.");
            Error::analysis("AMBIGUOUS_REFERENCE", message)
        })
    }

    fn listing_of(&self, catalog: &str) -> Result<Listing<'_>> {
        let named = Options::from([(CONNECTION.into(), catalog.into())]);
        Listing::new(&self.job.scope, self.session.engine.access.options(Format::Jdbc, &named)?)
    }
}
