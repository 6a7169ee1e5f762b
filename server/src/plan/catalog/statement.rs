//! `spark.sql`: binds parameters, and resolves a query or carries out a statement.

use std::borrow::Cow;
use std::rc::Rc;

use arrow::ipc::writer::StreamWriter;
use itertools::Itertools;
use sparkgres_proto as pb;
use sparkgres_proto::expression::ExprType;
use sparkgres_proto::relation::RelType;

use super::Environment;
use super::listings::{self, matches};
use super::views::Definition;
use crate::access::Options;
use crate::error::Result;
use crate::plan::expression::Names;
use crate::plan::frame::Frame;
use crate::plan::relation;
use crate::plan::resolver::Resolver;
use crate::spark::switch::Switch;
use crate::spark::types::Field;
use crate::spark::value::{self, Value};
use crate::sql::{Statement, parse_statement};

/// Marks the rows that a client gets for a statement, and sends back to fetch them.
const STATEMENT_RESULT: &str = "the result of a statement";

impl Resolver<'_> {
    pub fn sql(&self, message: &pb::Sql) -> Result<Frame> {
        self.statement(message, self.parse(message)?)
    }

    /// A query is checked now and run later, from the relation that the client gets back. Any other
    /// statement runs now, and the client gets its rows.
    pub fn sql_command(&self, message: &pb::SqlCommand) -> Result<pb::Relation> {
        let relation = message.input.clone().unwrap_or_else(|| {
            let pb::SqlCommand {
                sql: query, args, pos_args, named_arguments, pos_arguments, ..
            } = message.clone();
            let text = pb::Sql { query, args, pos_args, named_arguments, pos_arguments };
            pb::Relation { common: None, rel_type: Some(RelType::Sql(text)) }
        });
        let root = match relation::kind(&relation)? {
            RelType::WithRelations(wrapper) => wrapper.root.as_deref().unwrap_or(&relation),
            _ => &relation,
        };
        match relation::kind(root)? {
            RelType::Sql(text) if !matches!(self.parse(text)?, Statement::Query(_)) => {
                let frame = self.relation(&relation)?;
                local_relation(&frame.fields(), &self.collect(frame)?)
            }
            _ => {
                self.job.profile.iter().for_each(|profile| profile.unlist());
                Resolver::new(self.job, false).relation(&relation).map(|_| relation)
            }
        }
    }

    pub(super) fn parse(&self, message: &pb::Sql) -> Result<Statement> {
        let text = &message.query;
        let statement = match self.substituted(text)? {
            Cow::Borrowed(_) => parse_statement(message, self.settings.switches)?,
            Cow::Owned(query) => {
                parse_statement(&pb::Sql { query, ..message.clone() }, self.settings.switches)?
            }
        };
        if matches!(statement, Statement::Query(_) | Statement::Insert { .. }) {
            self.job.spark_sql.get_or_init(|| text.to_owned());
        }
        Ok(statement)
    }

    fn statement(&self, message: &pb::Sql, statement: Statement) -> Result<Frame> {
        self.within(self.with_parameters(message)?, || self.carry_out(statement))
    }

    /// The environment in which a statement's parameters have their values.
    pub(super) fn with_parameters(&self, message: &pb::Sql) -> Result<Environment> {
        let unit = Frame::unit();
        let value = |argument: &pb::Expression| self.expression(argument, Names::of(&unit));
        let literal = |l: &pb::expression::Literal| {
            value(&pb::Expression { expr_type: Some(ExprType::Literal(l.clone())) })
        };
        let named = message.args.iter().map(|(name, arg)| Ok((name.clone(), literal(arg)?)));
        let named = named.chain(
            message.named_arguments.iter().map(|(name, arg)| Ok((name.clone(), value(arg)?))),
        );
        let positional =
            message.pos_args.iter().map(literal).chain(message.pos_arguments.iter().map(value));
        let mut environment = self.environment.borrow().clone();
        environment.named = Rc::new(named.collect::<Result<_>>()?);
        environment.positional = Rc::new(positional.try_collect()?);
        Ok(environment)
    }

    fn carry_out(&self, statement: Statement) -> Result<Frame> {
        let (config, cache) = (self.session.config(), &self.session.cache);
        let unrun = Resolver::new(self.job, false);
        let check = |query: &pb::Relation| {
            unrun.within(self.environment.borrow().clone(), || unrun.relation(query))
        };
        let is_old = self.settings.switches.has(Switch::OldListings);
        match statement {
            Statement::Query(query) => return self.relation(&query),
            Statement::Describe(query) => {
                let row = |f: Field| {
                    vec![f.name.as_str().into(), f.ty.to_string().into(), listings::comment(&f)]
                };
                let schema = "col_name STRING NOT NULL, data_type STRING NOT NULL, comment STRING";
                return self.listing(schema, check(&query)?.fields().into_iter().map(row));
            }
            Statement::Explain { query, mode } => {
                return self
                    .listing("plan STRING", [vec![unrun.explain(&check(&query)?, mode)?.into()]]);
            }
            Statement::Set { key, value } => return self.set(key, value),
            Statement::ShowTables { views, namespace, pattern } => {
                let rows = self.entries_in(&namespace, &pattern, views)?.into_iter().map(|entry| {
                    let namespace = entry.namespace().unwrap_or_default();
                    vec![namespace.into(), entry.name().into(), entry.is_temporary().into()]
                });
                let name = if views { "viewName" } else { "tableName" };
                let first = if is_old && !views { "database" } else { "namespace" };
                let schema = format!(
                    "{first} STRING NOT NULL, {name} STRING NOT NULL, isTemporary BOOLEAN NOT NULL"
                );
                return self.listing(&schema, rows);
            }
            Statement::ShowDatabases { catalog, pattern } => {
                let names = self.schemas_in(&catalog)?.1.into_iter().map(|schema| schema.name);
                let rows = names.filter(|name| matches(&pattern, name)).map(|n| vec![n.into()]);
                let name = if is_old { "databaseName" } else { "namespace" };
                return self.listing(&format!("{name} STRING NOT NULL"), rows);
            }
            Statement::ShowCatalogs { pattern } => {
                let names = self.catalog_names().filter(|name| matches(&pattern, name));
                return self.listing("catalog STRING NOT NULL", names.map(|n| vec![n.into()]));
            }
            Statement::ShowColumns(name) => {
                let fields = unrun.named_table(&name)?.fields();
                return self.listing(
                    "col_name STRING NOT NULL",
                    fields.into_iter().map(|f| vec![f.name.into()]),
                );
            }
            Statement::ShowFunctions { pattern } => {
                return self.listing(
                    "function STRING NOT NULL",
                    self.function_names(&pattern).into_iter().map(|name| vec![name.into()]),
                );
            }
            Statement::CreateView { name, columns, query, global, replace } => {
                let relation = crate::sql::own_relation(query, columns);
                self.create_view(Definition { name, relation, global, replace, pin: false })?;
            }
            Statement::DropView { name, if_exists } => self.drop_existing(&name, if_exists)?,
            Statement::Reset(Some(key)) => config.unset(&key)?,
            Statement::Reset(None) => {
                config.all().iter().try_for_each(|(key, _)| config.unset(key))?
            }
            Statement::Use(name) => self.enter(&name)?,
            Statement::SetCatalog(name) => self.enter_catalog(&name)?,
            Statement::Cache { name, query, lazy } => {
                if let Some(query) = query {
                    let relation = crate::sql::own_relation(query, Vec::new());
                    self.create_view(Definition {
                        name: name.clone(),
                        relation,
                        global: false,
                        replace: false,
                        pin: true,
                    })?;
                }
                cache.add(&self.cache_key(&name)?, None, &self.session.engine.memory)?;
                if !lazy {
                    self.named_table(&name)?;
                }
            }
            Statement::Uncache { name, if_exists: true } if self.find_entry(&name)?.is_none() => {}
            Statement::Uncache { name, .. } => cache.remove(&self.cache_key(&name)?),
            Statement::ClearCache => cache.clear(),
            Statement::Insert { table, columns, query, overwrite } if self.runs => {
                self.insert(&table, &columns, self.relation(&query)?, overwrite, &Options::new())?
            }
            Statement::Insert { query, .. } => drop(check(&query)?),
        }
        self.rows(Vec::new(), &[])
    }

    fn set(&self, key: Option<String>, value: Option<String>) -> Result<Frame> {
        let config = self.session.config();
        let key = key.map(|key| key.strip_prefix("hivevar:").unwrap_or(&key).to_owned());
        if let (Some(key), Some(value)) = (&key, value) {
            config.set(key, value)?;
        }
        let pairs = match key {
            Some(key) => {
                vec![(key.clone(), config.get(&key).unwrap_or_else(|| "<undefined>".into()))]
            }
            None => config.all(),
        };
        let is_secret = |key: &str| {
            ["secret", "password", "token", "access.key"]
                .iter()
                .any(|word| key.to_lowercase().contains(word))
        };
        let row = |(key, value): (String, String)| {
            let value = if is_secret(&key) { "*********(redacted)".into() } else { value };
            vec![key.into(), value.into()]
        };
        self.listing("key STRING NOT NULL, value STRING NOT NULL", pairs.into_iter().map(row))
    }
}

pub(super) fn local_relation(fields: &[Field], rows: &[Vec<Value>]) -> Result<pb::Relation> {
    let arrow_fields = fields.iter().map(|field| field.arrow().with_nullable(field.nullable));
    let schema = std::sync::Arc::new(arrow::datatypes::Schema::new(arrow_fields.collect_vec()));
    let mut writer = StreamWriter::try_new(Vec::new(), &schema)?;
    if !fields.is_empty() {
        let columns = fields
            .iter()
            .enumerate()
            .map(|(n, field)| value::build(&field.ty, rows.iter().map(|row| &row[n])));
        writer.write(&arrow::array::RecordBatch::try_new(schema, columns.try_collect()?)?)?;
    }
    let rows = pb::LocalRelation { data: Some(writer.into_inner()?.into()), schema: None };
    let common = pb::RelationCommon { source_info: STATEMENT_RESULT.to_owned(), plan_id: None };
    Ok(pb::Relation { common: Some(common), rel_type: Some(RelType::LocalRelation(rows)) })
}

/// Whether a relation only fetches or shows the rows of a statement that has run already.
pub fn is_statement_result(relation: &pb::Relation) -> bool {
    let input = match &relation.rel_type {
        Some(RelType::ShowString(own)) => own.input.as_deref(),
        Some(RelType::Limit(own)) => own.input.as_deref(),
        _ => Some(relation),
    };
    input.and_then(|it| it.common.as_ref()).is_some_and(|it| it.source_info == STATEMENT_RESULT)
}
