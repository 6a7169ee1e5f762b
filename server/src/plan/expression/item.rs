//! The entries of a select list. A star or a generator stands for several columns.

use datafusion::logical_expr::{Expr, expr};
use itertools::Itertools;
use sparkgres_proto as pb;
use sparkgres_proto::expression::{self as ex, ExprType};

use super::{Names, kind, names, operand};
use crate::error::{Error, Result};
use crate::functions::{JavaRegex, Kind};
use crate::plan::frame::Column;
use crate::plan::lineage::{self, Lineage};
use crate::plan::resolver::{Resolver, required};
use crate::spark::extract;
use crate::spark::kernel::Kernel;
use crate::spark::switch::Switch;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

/// One output column. The value's name is the column's.
#[derive(Clone)]
pub struct Item {
    pub value: Typed,
    /// The input column, when the item is no more than that.
    pub source: Option<Column>,
    pub metadata: Option<String>,
}

impl From<Typed> for Item {
    fn from(value: Typed) -> Self {
        Self { value, source: None, metadata: None }
    }
}

impl From<&Column> for Item {
    fn from(column: &Column) -> Self {
        let metadata = column.field.metadata.clone();
        Self { value: column.typed(), source: Some(column.clone()), metadata }
    }
}

impl Item {
    pub fn renamed(self, name: &str) -> Self {
        Self { value: self.value.named(name), source: None, metadata: self.metadata }
    }
}

impl Resolver<'_> {
    /// Resolves a select list, in which an alias can be used by the entries after it.
    pub fn items(&self, expressions: &[pb::Expression], names: Names) -> Result<Vec<Item>> {
        let (mut items, mut aliases) = (Vec::new(), Vec::new());
        for expression in expressions {
            let more = self.item(expression, Names { aliases: &aliases, ..names })?;
            if !self.settings.switches.has(Switch::NoLateralAliases) {
                let has_alias =
                    matches!(kind(expression)?, ExprType::Alias(_) | ExprType::ExpressionString(_));
                let is_new = |item: &&Item| match item.value.expr {
                    Expr::OuterReferenceColumn(..) => has_alias,
                    _ => item.source.is_none(),
                };
                aliases.extend(more.iter().filter(is_new).map(|item| item.value.clone()));
            }
            items.extend(more);
        }
        Ok(items)
    }

    #[recursive::recursive]
    pub fn item(&self, expression: &pb::Expression, names: Names) -> Result<Vec<Item>> {
        match kind(expression)? {
            ExprType::ExpressionString(text) => {
                self.parsed(&text.expression, |parsed| self.item(parsed, names))
            }
            ExprType::Alias(alias) => self.aliased(alias, names),
            ExprType::UnresolvedStar(star) => self.star(star, names),
            ExprType::StarExcept(except) => self.star_except(except, names),
            ExprType::UnresolvedRegex(pattern) => self.matching_columns(pattern, names),
            ExprType::UnresolvedAttribute(attribute) => {
                let parts = names::split(&attribute.unparsed_identifier)?;
                let value = self.attribute(&parts, attribute.plan_id, names)?;
                let is_call = value.name.ends_with("()");
                let name = parts.last().filter(|_| !is_call).unwrap_or(&value.name).clone();
                let columns = names.frame.columns.iter().chain(&names.frame.hidden);
                let id = value.expr.try_as_col().map(|column| &*column.name);
                let source = columns.into_iter().find(|column| Some(&*column.id) == id).cloned();
                let metadata = source.as_ref().and_then(|column| column.field.metadata.clone());
                Ok(vec![Item { value: value.named(name), source, metadata }])
            }
            // A cast of a named thing keeps the name.
            ExprType::Cast(cast)
                if matches!(
                    kind(operand(&cast.expr)?)?,
                    ExprType::UnresolvedAttribute(_) | ExprType::Alias(_)
                ) =>
            {
                let inner = self.item(operand(&cast.expr)?, names)?.into_iter().map(|item| {
                    let name = item.value.name.clone();
                    Ok(self.explicit_cast(cast, item.value)?.named(name).into())
                });
                inner.collect()
            }
            _ => match self.function_kind(expression) {
                Some(Kind::Generator { .. }) => self.generator(expression, false, names),
                _ => Ok(vec![self.expression(expression, names)?.into()]),
            },
        }
    }

    pub fn aliased(&self, alias: &ex::Alias, names: Names) -> Result<Vec<Item>> {
        let mut items = self.item(operand(&alias.expr)?, names)?;
        if let ([item], Some(json)) = (&mut items[..], &alias.metadata) {
            item.metadata = Some(json.clone()).filter(|json| json != "{}");
        }
        rename_all(items, &alias.name)
    }

    /// Each item is one field of the same `Expr::Unnest`, which the plan later turns into rows.
    pub fn generator(&self, call: &pb::Expression, outer: bool, names: Names) -> Result<Vec<Item>> {
        let mut rows = self.call(call, names)?;
        let Some(Kind::Generator { outer: always_outer }) = self.function_kind(call) else {
            let message = format!("\"{}\" is not a generator such as explode.", rows.name);
            return Err(Error::analysis("UNSUPPORTED_GENERATOR.NOT_GENERATOR", message));
        };
        let outer = outer || always_outer;
        let Type::Array(row, _) = rows.ty.clone() else {
            return Err(Error::internal(format!("{} does not give an array.", rows.name)));
        };
        if outer {
            let at_least_one = |args: &[Value]| match args {
                [Value::List(rows)] if !rows.is_empty() => Ok(rows.clone().into()),
                _ => Ok(vec![Value::Null].into()),
            };
            rows = Kernel::rows("outer", rows.ty.clone(), at_least_one).call([rows]);
        }
        let may_be_null = outer || matches!(rows.ty, Type::Array(_, true));
        // The alias tells two equal generators apart, so that each multiplies the rows.
        let list = self.scratch("generator").define(rows.expr);
        let row = Typed::new(Expr::Unnest(expr::Unnest::new(list)), (*row).clone(), may_be_null);
        Ok(extract::fields(&row).into_iter().map(Item::from).collect())
    }

    fn star(&self, star: &ex::UnresolvedStar, names: Names) -> Result<Vec<Item>> {
        let frame = names.frame;
        if let Some(plan_id) = star.plan_id {
            return self.dataframe_star(plan_id, names);
        }
        let Some(target) = &star.unparsed_target else {
            return Ok(frame.columns.iter().map(Item::from).collect());
        };
        let parts = names::split(target.strip_suffix(".*").unwrap_or(target))?;
        let qualified = frame.hidden.iter().chain(&frame.columns);
        let qualified = qualified.filter(|column| self.is_qualified(column, &parts));
        let items = qualified.map(Item::from).collect_vec();
        if !items.is_empty() {
            return Ok(items);
        }
        for outer in self.outer.borrow().iter().rev() {
            let columns = outer.hidden.iter().chain(&outer.columns);
            let columns = columns.filter(|column| self.is_qualified(column, &parts));
            let items = columns.map(names::outer_reference).map(Item::from).collect_vec();
            if !items.is_empty() && !matches!(self.find(&frame.columns, &[], &parts), Ok(Some(_))) {
                return Ok(items);
            }
        }
        match self.attribute(&parts, None, names) {
            Ok(record @ Typed { ty: Type::Struct(_), .. }) => {
                Ok(extract::fields(&record).into_iter().map(Item::from).collect())
            }
            _ => {
                let columns =
                    frame.columns.iter().map(|c| names::quote([&c.field.name])).join(", ");
                let message = format!(
                    "Cannot resolve {}.* given input columns {columns}: it is no table or struct.",
                    names::quote(&parts)
                );
                Err(Error::analysis("CANNOT_RESOLVE_STAR_EXPAND", message))
            }
        }
    }

    /// Resolves `df["*"]`.
    fn dataframe_star(&self, plan_id: i64, names: Names) -> Result<Vec<Item>> {
        let look =
            |node: &Lineage| Ok(node.columns.first().map(|c| (c.clone(), node.columns.clone())));
        let ambiguous = || {
            let message = "`df[\"*\"]` is ambiguous, because the DataFrame is joined with itself.";
            Error::analysis("AMBIGUOUS_COLUMN_REFERENCE", message)
        };
        let frame = names.frame;
        let current = |old: &Column| {
            frame.columns.iter().chain(&frame.hidden).find(|c| c.id == old.id).map(Item::from)
        };
        let found = lineage::search(&frame.lineage, plan_id, false, &look, &ambiguous)?;
        let items = found.and_then(|(_, columns)| columns.iter().map(current).collect());
        items.ok_or_else(|| {
            let message = "Cannot resolve `df[\"*\"]`: its columns are not all in this DataFrame.";
            Error::analysis("CANNOT_RESOLVE_DATAFRAME_COLUMN", message)
        })
    }

    fn star_except(&self, except: &pb::StarExcept, names: Names) -> Result<Vec<Item>> {
        let mut items = self.star(required(except.star.as_ref(), "a star")?, names)?;
        let columns = items
            .iter()
            .map(|item| item.source.clone().unwrap_or_else(|| self.column_for(&item.value)));
        let mut columns = columns.collect_vec();
        for name in &except.columns {
            let parts = names::split(name)?;
            let found = self.find(&columns, &[], &parts)?;
            let (column, used) = found.ok_or_else(|| names::unresolved(&parts, &columns))?;
            let Some(index) = columns.iter().position(|c| c.id == column.id) else { continue };
            if used == parts.len() {
                items.remove(index);
                columns.remove(index);
            } else {
                let whole = items[index].value.clone();
                let rest = extract::update(whole, &parts[used..], None, self.settings)?;
                items[index] = rest.named(column.field.name).into();
            }
        }
        Ok(items)
    }

    /// Resolves `df.colRegex`: a pattern in backticks, or else a plain name.
    fn matching_columns(&self, message: &ex::UnresolvedRegex, names: Names) -> Result<Vec<Item>> {
        let quoted = message.col_name.strip_suffix('`').and_then(|text| text.split_once('`'));
        let Some((qualifier, pattern)) = quoted else {
            return Ok(vec![self.column_named(names.frame, &message.col_name)?.into()]);
        };
        let qualifier = qualifier.split_terminator('.').map(str::to_owned).collect_vec();
        let flags = if self.settings.case_sensitive { "" } else { "(?i)" };
        let regex = JavaRegex::new(&format!(r"{flags}\A(?:{pattern})\z"), "colRegex")?;
        let mut items = Vec::new();
        for column in names.frame.columns.iter().filter(|c| self.is_qualified(c, &qualifier)) {
            if regex.is_match(&column.field.name)? {
                items.push(column.into());
            }
        }
        Ok(items)
    }
}

pub fn rename_all(items: Vec<Item>, names: &[String]) -> Result<Vec<Item>> {
    if items.len() != names.len() {
        let (columns, names) = (items.len(), names.join(", "));
        let message = format!("The aliases ({names}) do not match the {columns} column(s) given.");
        return Err(Error::analysis("UDTF_ALIAS_NUMBER_MISMATCH", message));
    }
    Ok(items.into_iter().zip(names).map(|(item, name)| item.renamed(name)).collect())
}
