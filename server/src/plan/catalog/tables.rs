//! What a table's name refers to: a WITH clause's table, a view, or a table of a named database.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use itertools::Itertools;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use sparkgres_proto as pb;
use sparkgres_proto::parameter::Key;
use sparkgres_proto::relation::RelType;
use sparkgres_proto::set_operation::SetOpType;

use super::Namespace;
use super::rounds::Wanted;
use super::views::{GLOBAL, View, ViewMap};
use crate::access::Options;
use crate::budget;
use crate::error::{Error, Result};
use crate::plan::config::{RECURSION_LEVELS, RECURSION_ROWS};
use crate::plan::frame::Frame;
use crate::plan::resolver::{Resolver, required};
use crate::spark::switch::Switch;
use crate::spark::typed::Typed;
use crate::spark::types::Field;
use crate::spark::value::Value;

/// The names that the text around a relation gives it.
#[derive(Clone, Default)]
pub struct Environment {
    /// Innermost last.
    tables: Vec<Rc<(String, Table)>>,
    /// The views whose definitions enclose the relation. It cannot mean them by their names.
    views: Vec<Arc<View>>,
    pub(super) pinned: Option<Arc<ViewMap>>,
    pub(super) namespace: Option<Namespace>,
    pub(super) named: Rc<BTreeMap<String, Typed>>,
    pub(super) positional: Rc<Vec<Typed>>,
    /// The LIMIT that the relation stands under.
    pub(super) wanted: Option<Rc<Wanted>>,
    /// How many rounds of a recursive query came before this one.
    pub(super) round: i64,
}

enum Table {
    Query {
        definition: Box<pb::with::Table>,
        recursive: bool,
        environment: Environment,
        /// Makes its random functions give every use of it the same rows.
        seed: u64,
    },
    /// What the last round of a recursive query gave, and whether the next has read it.
    Rows(Vec<Field>, Vec<Vec<Value>>, Rc<Cell<bool>>),
}

impl Resolver<'_> {
    pub(super) fn within<T>(&self, environment: Environment, resolve: impl FnOnce() -> T) -> T {
        let outer = self.environment.replace(environment);
        let result = resolve();
        self.environment.replace(outer);
        result
    }

    pub fn named_table(&self, name: &[String]) -> Result<Frame> {
        self.table_with_options(name, &Options::new())
    }

    /// As in Spark, a view takes no notice of options.
    pub fn table_with_options(&self, name: &[String], options: &Options) -> Result<Frame> {
        let mut environment = self.environment.borrow().clone();
        let is_named = |table: &&Rc<(String, Table)>| matches!(name, [only] if self.settings.same_name(only, &table.0));
        let wanted = environment.wanted.take();
        if let Some(table) = environment.tables.iter().rev().find(is_named) {
            let frame = match &table.1 {
                Table::Rows(fields, rows, is_read) => {
                    is_read.set(true);
                    self.rows(fields.clone(), rows)?
                }
                Table::Query { definition, recursive, environment, seed } => {
                    let seeds = self.seeds.replace(StdRng::seed_from_u64(*seed));
                    let frame = self.within(environment.clone(), || {
                        let query = required(definition.query.as_ref(), "a query")?;
                        self.common_table(definition, query, *recursive, wanted.as_deref())
                    });
                    self.seeds.replace(seeds);
                    frame?
                }
            };
            return Ok(frame.qualified(name.into()));
        }
        let is_other =
            |view: &Arc<View>| !environment.views.iter().any(|own| Arc::ptr_eq(own, view));
        let Some(view) = self.find_view(name).filter(is_other) else {
            return self.stored_table(name, options);
        };
        environment.views.push(view.clone());
        environment = Environment {
            views: environment.views,
            pinned: view.pinned.clone().or(environment.pinned),
            namespace: Some(view.namespace.clone()),
            ..Environment::default()
        };
        // A view sees neither the tables nor the columns of the query that uses it.
        let outer = self.outer.take();
        let frame = self.within(environment, || self.relation(&view.relation));
        self.outer.replace(outer);
        let database = (name.len() > 1).then(|| GLOBAL.to_owned());
        Ok(frame?.qualified(database.into_iter().chain([view.name.clone()]).collect()))
    }

    pub fn with(&self, message: &pb::With) -> Result<Frame> {
        self.with_clause(message, || self.input(&message.body))
    }

    fn with_clause(
        &self,
        message: &pb::With,
        body: impl FnOnce() -> Result<Frame>,
    ) -> Result<Frame> {
        let is_taken = |table: &pb::with::Table| {
            let outer = &self.environment.borrow().tables;
            outer.iter().any(|outer| self.settings.same_name(&outer.0, &table.name))
        };
        if message.tables.iter().any(is_taken) {
            let what = "a WITH clause that reuses the name of an outer one";
            self.settings.switches.refuse(Switch::CtePrecedence, what)?;
        }
        self.with_tables(message.tables.iter().cloned(), message.recursive, body)
    }

    fn with_tables<T>(
        &self,
        tables: impl Iterator<Item = pb::with::Table>,
        recursive: bool,
        resolve: impl FnOnce() -> T,
    ) -> T {
        let mut environment = self.environment.borrow().clone();
        for definition in tables.map(Box::new) {
            let name = definition.name.clone();
            let seed = self.seeds.borrow_mut().random();
            let own = Environment { wanted: None, ..environment.clone() };
            let table = Table::Query { definition, recursive, environment: own, seed };
            environment.tables.push(Rc::new((name, table)));
        }
        self.within(environment, resolve)
    }

    /// The references are subqueries, or the DataFrames that `spark.sql` was given by name.
    pub fn with_references<T>(
        &self,
        message: &pb::WithRelations,
        resolve: impl FnOnce(&pb::Relation) -> Result<T>,
    ) -> Result<T> {
        let root = required(message.root.as_deref(), "a root")?;
        self.add_references(message.references.iter().cloned());
        let named = message.references.iter().filter_map(|reference| {
            match (&root.rel_type, &reference.rel_type) {
                (Some(RelType::Sql(_)), Some(RelType::SubqueryAlias(alias))) => {
                    Some(pb::with::Table {
                        name: alias.alias.clone(),
                        columns: Vec::new(),
                        query: Some(reference.clone()),
                        max_levels: None,
                    })
                }
                _ => None,
            }
        });
        self.with_tables(named, false, || resolve(root))
    }

    pub fn add_references(&self, relations: impl IntoIterator<Item = pb::Relation>) {
        let numbered =
            relations.into_iter().filter_map(|r| Some((r.common.as_ref()?.plan_id?, Rc::new(r))));
        self.references.borrow_mut().extend(numbered);
    }

    pub fn referenced(&self, plan_id: i64) -> Result<Rc<pb::Relation>> {
        let relation = self.references.borrow().get(&plan_id).cloned();
        relation.ok_or_else(|| Error::invalid("The plan uses a subquery that it does not hold."))
    }

    pub fn parameter(&self, message: &pb::Parameter) -> Result<Typed> {
        let environment = self.environment.borrow();
        let (value, name) = match required(message.key.as_ref(), "a parameter")? {
            Key::Name(name) => (environment.named.get(name), name.clone()),
            Key::Position(n) => (environment.positional.get(*n as usize), format!("_{n}")),
        };
        value.cloned().ok_or_else(|| {
            let message = format!("Found the unbound parameter: {name}. Give its value in `args`.");
            Error::analysis("UNBOUND_SQL_PARAMETER", message)
        })
    }

    fn common_table(
        &self,
        table: &pb::with::Table,
        query: &pb::Relation,
        recursive: bool,
        wanted: Option<&Wanted>,
    ) -> Result<Frame> {
        let named = |frame| {
            if table.columns.is_empty() { Ok(frame) } else { self.rename(frame, &table.columns) }
        };
        let hides = |inner: &pb::with::Table| self.settings.same_name(&inner.name, &table.name);
        let mut body = query;
        while let Some(RelType::WithRelations(wrapper)) = &body.rel_type {
            body = required(wrapper.root.as_deref(), "a root")?;
        }
        match &body.rel_type {
            Some(RelType::SetOp(union))
                if recursive && union.set_op_type() == SetOpType::Union && union.is_all() =>
            {
                self.recurse(
                    table,
                    named(self.input(&union.left_input)?)?,
                    &union.right_input,
                    wanted,
                )
            }
            Some(RelType::With(inner)) if recursive && !inner.tables.iter().any(hides) => {
                let body = required(inner.body.as_deref(), "a query")?;
                self.with_clause(inner, || self.common_table(table, body, true, wanted))
            }
            _ => named(self.relation(query)?),
        }
    }

    /// Feeds each round's rows to the next, until a round gives none.
    fn recurse(
        &self,
        table: &pb::with::Table,
        anchor: Frame,
        step: &Option<Box<pb::Relation>>,
        wanted: Option<&Wanted>,
    ) -> Result<Frame> {
        let fields = anchor
            .fields()
            .into_iter()
            .map(|field| Field { nullable: true, ..field })
            .collect_vec();
        let is_read = Rc::new(Cell::new(false));
        let round = |round: usize, rows: Vec<Vec<Value>>| {
            let mut environment = self.environment.borrow().clone();
            environment.round = round as i64;
            environment.tables.push(Rc::new((
                table.name.clone(),
                Table::Rows(fields.clone(), rows, is_read.clone()),
            )));
            self.within(environment, || self.input(step))
        };
        let first = round(0, Vec::new())?;
        if !is_read.get() {
            return self.union(anchor, first);
        }
        let as_anchor = |frame: Frame| {
            let both = self.union(self.rows(fields.clone(), &[])?, frame)?;
            let values =
                both.columns.iter().zip(&fields).map(|(c, field)| self.cast(c.typed(), &field.ty));
            let items: Vec<_> = values.map_ok(Into::into).try_collect()?;
            self.select(both, items)
        };
        as_anchor(first)?;
        let (mut all, mut rows) =
            (Vec::new(), if self.runs { self.collect(anchor)? } else { Vec::new() });
        let [most_levels, most_rows] =
            [RECURSION_LEVELS, RECURSION_ROWS].map(|key| self.session.config().limit(key));
        let most_levels = table.max_levels.map_or(most_levels, |levels| levels as usize);
        for level in 0..=most_levels {
            if rows.is_empty() {
                return self.rows(fields, &all);
            }
            all.extend(rows.iter().cloned());
            if wanted.is_some_and(|wanted| wanted.is_met_by(all.len())) {
                return self.rows(fields, &all);
            }
            if all.len() > most_rows {
                let message = format!("The recursive query gives more than {most_rows} rows.");
                return Err(Error::runtime("RECURSION_ROW_LIMIT_EXCEEDED", message));
            }
            rows = budget::briefly(|| {
                self.collect(as_anchor(round(level, rows)?)?.slice(0, Some(most_rows as i64 + 1))?)
            })?;
        }
        let message = format!("The recursive query has not ended after {most_levels} levels.");
        Err(Error::runtime("RECURSION_LEVEL_LIMIT_EXCEEDED", message))
    }
}
