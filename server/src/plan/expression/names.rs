//! What a name in an expression refers to.

use std::sync::Arc;

use datafusion::common::Column as PlanColumn;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr, LogicalPlan};
use itertools::Itertools;

use crate::error::{Error, Result};
use crate::plan::frame::{Column, Frame};
use crate::plan::lineage::{self, Lineage};
use crate::plan::resolver::Resolver;
use crate::spark::switch::Switch;
use crate::spark::typed::Typed;
use crate::spark::{extract, padding};

/// How the id of a lambda's parameter begins.
pub const LAMBDA: &str = "#lambda";

/// Functions that SQL lets one call without parentheses.
const BARE_FUNCTIONS: &[&str] =
    &["current_date", "current_time", "current_timestamp", "current_user", "session_user", "user"];

/// The names in scope, from first tried to last: `variables`, `outputs`, the frame's columns,
/// `aliases`, the columns left out earlier, and the columns of enclosing queries.
#[derive(Clone, Copy)]
pub struct Names<'a> {
    pub frame: &'a Frame,
    /// The parameters of the enclosing lambdas.
    pub variables: &'a [Typed],
    /// The select list, for HAVING and ORDER BY.
    pub outputs: &'a [Typed],
    /// Set in HAVING. What these grouping keys make up means the input's columns, whatever the
    /// outputs are called. They are left out when no output hides a column.
    pub keys: Option<&'a [Typed]>,
    /// Aliases given earlier in the same list.
    pub aliases: &'a [Typed],
    /// Whether columns that an earlier projection left out can be named. See [`Frame::carry`].
    pub reach_back: bool,
}

impl<'a> Names<'a> {
    pub fn of(frame: &'a Frame) -> Self {
        Self { frame, variables: &[], outputs: &[], keys: None, aliases: &[], reach_back: false }
    }
}

/// Splits a DataFrame column name at the dots that are outside backticks.
pub fn split(name: &str) -> Result<Vec<String>> {
    let invalid = || {
        let message = format!(
            "Syntax error in the attribute name: {name}. Backticks must come in pairs around a \
             whole part of the name, and a backtick inside them must be doubled."
        );
        Error::analysis("INVALID_ATTRIBUTE_NAME_SYNTAX", message)
    };
    let (mut parts, mut part, mut quoted) = (Vec::new(), String::new(), false);
    let mut chars = name.chars().peekable();
    let mut previous = '.';
    while let Some(c) = chars.next() {
        match (c, quoted) {
            ('`', true) if chars.next_if_eq(&'`').is_some() => part.push('`'),
            ('`', true) if matches!(chars.peek(), None | Some('.')) => quoted = false,
            ('`', false) if part.is_empty() => quoted = true,
            ('`', _) => return Err(invalid()),
            ('.', false) if previous == '.' || chars.peek().is_none() => return Err(invalid()),
            ('.', false) => parts.push(std::mem::take(&mut part)),
            _ => part.push(c),
        }
        previous = c;
    }
    parts.push(part);
    if quoted { Err(invalid()) } else { Ok(parts) }
}

/// A name as Spark's messages print it.
pub fn quote<S: AsRef<str>>(parts: impl IntoIterator<Item = S>) -> String {
    parts.into_iter().map(|part| format!("`{}`", part.as_ref().replace('`', "``"))).join(".")
}

fn full_name(column: &Column) -> String {
    quote(column.qualifier.iter().chain([&column.field.name]))
}

impl Resolver<'_> {
    pub fn attribute(&self, parts: &[String], plan_id: Option<i64>, names: Names) -> Result<Typed> {
        if let Some(plan_id) = plan_id {
            return self.dataframe_column(parts, plan_id, names);
        }
        let is_table = |column: &Column| parts.len() > 1 && self.is_qualified(column, &parts[..1]);
        let outputs = if names.frame.columns.iter().any(is_table) { &[] } else { names.outputs };
        if let Some(value) = self.named_value(names.variables, parts)? {
            return Ok(value);
        }
        match self.named_output(outputs, parts) {
            Ok(None) => {}
            Ok(Some(value)) => return Ok(value),
            Err(error) if names.keys.is_some() => return Err(error),
            // ORDER BY falls back on the input.
            Err(error) => {
                return self.attribute(parts, None, Names { outputs: &[], ..names }).or(Err(error));
            }
        }
        if let Some(found) = self.find(&names.frame.columns, &names.frame.hidden, parts)? {
            return self.access(found.0.typed(), parts, found.1);
        }
        if let Some(value) = self.named_value(names.aliases, parts)? {
            return Ok(value);
        }
        if let (true, [input]) = (names.reach_back, &names.frame.lineage[..]) {
            for node in input.ancestors() {
                if let Some((column, used)) = self.find(&node.columns, &node.hidden, parts)? {
                    return self.access(column.typed(), parts, used);
                }
            }
        }
        for frame in self.outer.borrow().iter().rev() {
            if let Some((column, used)) = self.find(&frame.columns, &frame.hidden, parts)? {
                return self.outer_access(&column, parts, used);
            }
        }
        match parts {
            [name] if BARE_FUNCTIONS.contains(&&*name.to_lowercase()) => {
                self.invoke(&name.to_lowercase(), [])
            }
            [name] if name.eq_ignore_ascii_case("grouping__id") => {
                Ok(self.invoke("grouping_id", [])?.named(name))
            }
            _ => Err(unresolved(parts, &names.frame.columns)),
        }
    }

    /// The `n` of the `CHAR(n)` column that the expression is, wherever that is in scope.
    pub fn char_width(&self, expr: &Expr, frame: &Frame) -> Option<usize> {
        let (Expr::Column(own) | Expr::OuterReferenceColumn(_, own)) = expr else { return None };
        if self.settings.switches.has(Switch::CharAsString) {
            return None;
        }
        let outer = self.outer.borrow();
        let earlier =
            frame.lineage.iter().flat_map(|input| input.ancestors()).flat_map(|node| &node.columns);
        let frames =
            [frame].into_iter().chain(&*outer).flat_map(|f| f.columns.iter().chain(&f.hidden));
        padding::width(&frames.chain(earlier).find(|column| *column.id == own.name)?.field)
    }

    /// The top-level column that a DataFrame method names.
    pub fn column_named(&self, frame: &Frame, name: &str) -> Result<Typed> {
        self.attribute(&split(name)?, None, Names::of(frame))
    }

    /// The column that the first parts of a name refer to, and how many parts that took. The
    /// longest qualifier wins.
    pub fn find(
        &self,
        columns: &[Column],
        hidden: &[Column],
        parts: &[String],
    ) -> Result<Option<(Column, usize)>> {
        for (qualifiers, name) in parts.iter().enumerate().take(4).rev() {
            let matches = |column: &&Column| {
                self.settings.same_name(&column.field.name, name)
                    && self.is_qualified(column, &parts[..qualifiers])
            };
            for columns in [columns, hidden] {
                match &columns.iter().filter(matches).unique_by(|c| &c.id).collect_vec()[..] {
                    [] => {}
                    [column] => return Ok(Some(((*column).clone(), qualifiers + 1))),
                    several => return Err(ambiguous(parts, several.iter().map(|c| full_name(c)))),
                }
            }
        }
        Ok(None)
    }

    /// Whether the column's qualifier ends with these parts.
    pub fn is_qualified(&self, column: &Column, parts: &[String]) -> bool {
        let pairs = column.qualifier.iter().rev().zip(parts.iter().rev());
        parts.len() <= column.qualifier.len()
            && pairs.into_iter().all(|(own, part)| self.settings.same_name(own, part))
    }

    /// Two computed outputs of one name are ambiguous, even if they are equal.
    fn named_output(&self, outputs: &[Typed], parts: &[String]) -> Result<Option<Typed>> {
        let is_computed = |output: &&Typed| {
            parts.first().is_some_and(|name| self.settings.same_name(&output.name, name))
                && output.expr.try_as_col().is_none()
        };
        match &outputs.iter().filter(is_computed).collect_vec()[..] {
            [] | [_] => self.named_value(outputs, parts),
            several => Err(ambiguous(parts, several.iter().map(|value| quote([&value.name])))),
        }
    }

    fn named_value(&self, values: &[Typed], parts: &[String]) -> Result<Option<Typed>> {
        let Some(name) = parts.first() else { return Ok(None) };
        let matching = values.iter().filter(|value| self.settings.same_name(&value.name, name));
        match &matching.unique_by(|value| &value.expr).collect_vec()[..] {
            [] => Ok(None),
            [value] => {
                let mut found = self.access((*value).clone(), parts, 1)?;
                if value.expr.try_as_col().is_some_and(|column| column.name.starts_with(LAMBDA)) {
                    found.name = found.name.replacen(name, "namedlambdavariable()", 1);
                }
                Ok(Some(found))
            }
            several => Err(ambiguous(parts, several.iter().map(|value| quote([&value.name])))),
        }
    }

    /// Follows the rest of a name into the value's fields. Like Spark, it keeps the user's spelling.
    fn access(&self, value: Typed, parts: &[String], used: usize) -> Result<Typed> {
        self.follow(value.named(&parts[used - 1]), &parts[used..])
    }

    /// The same, for a column of an enclosing query.
    fn outer_access(&self, column: &Column, parts: &[String], used: usize) -> Result<Typed> {
        let name = column.qualifier.iter().chain([&parts[used - 1]]).join(".");
        self.follow(outer_reference(column).named(format!("outer({name})")), &parts[used..])
    }

    fn follow(&self, start: Typed, fields: &[String]) -> Result<Typed> {
        fields.iter().try_fold(start, |whole, name| {
            let key = self.literal(name.as_str(), crate::spark::types::Type::String)?;
            extract::part(whole, key, self.settings)
        })
    }

    /// Resolves `df["name"]`.
    fn dataframe_column(&self, parts: &[String], plan_id: i64, names: Names) -> Result<Typed> {
        let look = |node: &Lineage| match self.find(&node.columns, &node.hidden, parts)? {
            None => {
                let unknown = unresolved(parts, &node.columns);
                Err(Error::analysis("CANNOT_RESOLVE_DATAFRAME_COLUMN", unknown.message()))
            }
            found => Ok(found),
        };
        let ambiguous = || {
            let message = format!(
                "Column \"{}\" is ambiguous, because a DataFrame is joined with itself. Give each \
                 side a name with `alias`, and qualify the column: col(\"a.id\").",
                parts.join(".")
            );
            Error::analysis("AMBIGUOUS_COLUMN_REFERENCE", message)
        };
        let search = |frame: &Frame, reach_back| {
            lineage::search(&frame.lineage, plan_id, reach_back, &look, &ambiguous)
        };
        if let Some((column, used)) = search(names.frame, names.reach_back)? {
            // An outer join or a union may since have made the column nullable.
            let now =
                names.frame.columns.iter().chain(&names.frame.hidden).find(|c| c.id == column.id);
            return self.access(now.unwrap_or(&column).typed(), parts, used);
        }
        for frame in self.outer.borrow().iter().rev() {
            if let Some((column, used)) = search(frame, false)? {
                return self.outer_access(&column, parts, used);
            }
        }
        let message = format!(
            "Cannot resolve dataframe column \"{}\". It belongs to another DataFrame, or has since \
             been replaced, as in `df1.select(df2.a)`.",
            parts.join(".")
        );
        Err(Error::analysis("CANNOT_RESOLVE_DATAFRAME_COLUMN", message))
    }
}

pub(super) fn outer_reference(column: &Column) -> Typed {
    let field = arrow::datatypes::Field::new(&*column.id, column.field.ty.arrow(), true);
    let name = PlanColumn::new_unqualified(&*column.id);
    Typed { expr: Expr::OuterReferenceColumn(Arc::new(field), name), ..column.typed() }
}

/// The columns of `outer` that a subquery uses, as its own column's name lists them: once for each
/// use, from the top of its plan down.
pub fn outer_uses(subquery: &LogicalPlan, outer: &Frame) -> Result<String> {
    let mut names = Vec::new();
    subquery.apply(|step| {
        step.apply_expressions(|expr| {
            expr.apply(|node| {
                if let Expr::OuterReferenceColumn(_, own) = node {
                    let mut columns = outer.columns.iter().chain(&outer.hidden);
                    names.extend(columns.find(|c| *c.id == own.name).map(|c| &c.field.name));
                }
                Ok(TreeNodeRecursion::Continue)
            })
        })
    })?;
    Ok(names.into_iter().join(", "))
}

fn ambiguous(parts: &[String], candidates: impl Iterator<Item = String>) -> Error {
    let (name, candidates) = (quote(parts), format!("[{}]", candidates.sorted().join(", ")));
    let message = format!("Reference {name} is ambiguous, could be: {candidates}.");
    Error::analysis("AMBIGUOUS_REFERENCE", message)
        .with_parameter("name", name)
        .with_parameter("referenceNames", candidates)
}

/// The error for an unknown name, with the nearest of the known ones.
pub fn unresolved(parts: &[String], columns: &[Column]) -> Error {
    let name = quote(parts);
    let problem =
        format!("A column, variable, or function parameter with name {name} cannot be resolved.");
    if columns.is_empty() {
        let error = Error::analysis("UNRESOLVED_COLUMN.WITHOUT_SUGGESTION", problem);
        return error.with_parameter("objectName", name);
    }
    let spelled = |c: &Column| if parts.len() > 1 { full_name(c) } else { quote([&c.field.name]) };
    let distance =
        |other: &String| datafusion::common::utils::datafusion_strsim::levenshtein(other, &name);
    let nearest = columns.iter().map(spelled).sorted_by_cached_key(distance).take(5).join(", ");
    let message = format!("{problem} Did you mean one of the following? [{nearest}].");
    Error::analysis("UNRESOLVED_COLUMN.WITH_SUGGESTION", message)
        .with_parameter("objectName", name)
        .with_parameter("proposal", nearest)
}
