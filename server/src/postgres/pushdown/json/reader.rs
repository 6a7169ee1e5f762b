//! Rewrites expressions to read pieces of a document in place of all of it.
//!
//! `get_json_object(body, '$.a.b')` becomes `get_json_object(m, '$')`, where the column `m` is that
//! member's JSON text. `from_json` and `json_tuple` get an object that is put together from such
//! columns.

use std::collections::{HashMap, HashSet};

use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, ScalarUDFImpl, ident, lit, when};
use itertools::Itertools;

use super::usage::{Record, field_of};
use super::{path_of, quoted};
use crate::functions::invoke;
use crate::spark::json::{Path, Step};
use crate::spark::kernel::Kernel;
use crate::spark::settings::Settings;
use crate::spark::typed::Typed;
use crate::spark::types::Type;

/// PostgreSQL prints a whole document sooner than it finds more of its members than this.
const MOST_MEMBERS: usize = 8;

/// What a scan can give in place of a document.
#[derive(Clone, PartialEq)]
pub struct Piece {
    pub document: Column,
    /// `None` for whether there is a document.
    pub path: Option<String>,
}

impl Piece {
    pub fn name(&self) -> String {
        format!("{} {}", self.document.name, self.path.as_deref().unwrap_or("IS NOT NULL"))
    }
}

/// What the steps above use of a step's columns.
#[derive(Clone, Default)]
pub struct Needs {
    pub whole: HashSet<Column>,
    /// The positions of the fields that they read of a struct.
    pub fields: HashMap<Column, Vec<usize>>,
    pub pieces: Vec<Piece>,
}

impl Needs {
    /// Asks the input for a piece, and gives its column.
    pub fn piece(&mut self, document: &Column, path: Option<String>) -> Expr {
        let piece = Piece { document: document.clone(), path };
        let column = ident(piece.name());
        if !self.pieces.contains(&piece) {
            self.pieces.push(piece);
        }
        column
    }
}

/// Rewrites the expressions of one step.
pub struct Reader {
    /// The columns whose pieces the step's inputs can give.
    pub documents: HashSet<Column>,
    pub needs: Needs,
}

impl Reader {
    /// Finds the columns that are used for more than their members or fields.
    pub fn note_uses(&mut self, expr: &Expr) -> Result<()> {
        let visited = expr.apply(|node| {
            match (node, field_of(node)) {
                (Expr::Column(column), _) => drop(self.needs.whole.insert(column.clone())),
                (_, Some((Expr::Column(record), position))) => {
                    self.needs.fields.entry(record.clone()).or_default().push(position);
                }
                _ if Access::of(node).is_some_and(|it| self.may_narrow(it.document())) => {}
                _ => return Ok(TreeNodeRecursion::Continue),
            }
            Ok(TreeNodeRecursion::Jump)
        });
        visited.map(drop)
    }

    fn may_narrow(&self, document: &Column) -> bool {
        self.documents.contains(document) && !self.needs.whole.contains(document)
    }

    /// `fields` are those that are read of the expression, if it is a struct that is read no other way.
    pub fn rewrite(
        &mut self,
        expr: Expr,
        fields: Option<&Vec<usize>>,
    ) -> Result<Transformed<Expr>> {
        let mut wanted = fields.cloned();
        expr.transform_down(|node| {
            let fields = match &node {
                Expr::Alias(_) => return Ok(Transformed::no(node)),
                _ => std::mem::replace(&mut wanted, field_of(&node).map(|(_, at)| vec![at])),
            };
            let Some(access) = Access::of(&node) else { return Ok(Transformed::no(node)) };
            let document = access.document().clone();
            let narrowed = match access {
                _ if !self.may_narrow(&document) => None,
                Access::Path(_, to, rest) => Some(self.finished(&document, &to, &rest)?),
                Access::Members(_, names) => {
                    let object = self.assembled(&document, &names, fields)?;
                    object.map(|object| with_document(node.clone(), &object)).transpose()?
                }
            };
            if narrowed.is_none() {
                self.needs.whole.insert(document);
            }
            let changed = narrowed.is_some();
            Ok(Transformed::new(narrowed.unwrap_or(node), changed, TreeNodeRecursion::Jump))
        })
    }

    /// `get_json_object` of the member at `to`, with the `rest` of the path.
    fn finished(&mut self, document: &Column, to: &Path, rest: &Path) -> Result<Expr> {
        let mut member = self.needs.piece(document, Some(to.to_string()));
        if rest.steps().is_empty() && matches!(to.steps().last(), Some(Step::Field(_))) {
            member = call("nullif", [member, lit("null")])?;
        }
        call("get_json_object", [member, lit(rest.to_string())])
    }

    /// An object with only the members that are read. It is `None` if they are too many.
    fn assembled(
        &mut self,
        document: &Column,
        names: &[&str],
        fields: Option<Vec<usize>>,
    ) -> Result<Option<Expr>> {
        let is_read = |(at, _): &(usize, &&str)| fields.as_ref().is_none_or(|it| it.contains(at));
        let names = names.iter().enumerate().filter(is_read).map(|(_, name)| *name).unique();
        let paths = names.map(|name| Some((name, Path::of_field(name)?)));
        let paths = paths.collect::<Option<Vec<_>>>();
        let Some(paths) = paths.filter(|it| (1..=MOST_MEMBERS).contains(&it.len())) else {
            return Ok(None);
        };
        let mut parts = Vec::new();
        for (name, path) in paths {
            parts.push(lit(format!(
                "{}{}:",
                if parts.is_empty() { '{' } else { ',' },
                quoted(name)
            )));
            let member = self.needs.piece(document, Some(path.to_string()));
            parts.push(call("coalesce", [member, lit("null")])?);
        }
        let object = call("concat", parts.into_iter().chain([lit("}")]))?;
        when(self.needs.piece(document, None), object).end().map(Some)
    }
}

/// A call of one column, with another expression in its place.
fn with_document(call: Expr, document: &Expr) -> Result<Expr> {
    let replaced = call.transform_up(|node| match node {
        Expr::Column(_) => Ok(Transformed::yes(document.clone())),
        other => Ok(Transformed::no(other)),
    });
    Ok(replaced?.data)
}

/// One of Spark's functions of strings that no setting bears on.
fn call(name: &str, args: impl IntoIterator<Item = Expr>) -> Result<Expr> {
    let args = args.into_iter().map(|arg| Typed::new(arg, Type::String, true)).collect();
    Ok(invoke(name, args, &Settings::default())?.expr)
}

/// A call that reads a part of a column.
enum Access<'a> {
    /// The path as far as it leads to one member, and the rest.
    Path(&'a Column, Path, Path),
    Members(&'a Column, Vec<&'a str>),
}

impl<'a> Access<'a> {
    fn of(expr: &'a Expr) -> Option<Self> {
        if let Some(record) = Record::of(expr) {
            return Some(Self::Members(record.document.try_as_col()?, record.names));
        }
        let (kernel, [document, path]) = Kernel::of(expr)? else { return None };
        let (to, rest) = path_of(path).filter(|_| kernel.name() == "get_json_object")?.split();
        (!to.steps().is_empty()).then_some(Self::Path(document.try_as_col()?, to, rest))
    }

    fn document(&self) -> &'a Column {
        match self {
            Self::Path(document, ..) | Self::Members(document, _) => document,
        }
    }
}
