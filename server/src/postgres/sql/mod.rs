//! The SQL that is sent to PostgreSQL, as a tree. Values are rendered into its text,
//! and this is the one place that quotes them.

mod escape;
mod escape_function;
mod literal;
mod raw;
mod select;
mod single_table;

use std::fmt;

use itertools::Itertools;

pub use self::escape::native_sql;
pub use self::literal::{Ident, Literal};
pub use self::raw::RawSql;
pub use self::select::{Alias, Derivation, FromItem, Join, Select, SortKey};
pub use self::single_table::{Names, SingleTable};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Eq,
    NotEq,
    Lt,
    LtEq,
    Gt,
    GtEq,
    Distinct,
    NotDistinct,
    Like,
    Plus,
    Minus,
    Times,
    Divide,
    Modulo,
    Concat,
    /// A regular expression.
    Matches,
    // The operators of `jsonb`.
    Member,
    MemberText,
    PathText,
    Contains,
}

impl Op {
    fn symbol(self) -> &'static str {
        match self {
            Self::Eq => "=",
            Self::NotEq => "<>",
            Self::Lt => "<",
            Self::LtEq => "<=",
            Self::Gt => ">",
            Self::GtEq => ">=",
            Self::Distinct => "IS DISTINCT FROM",
            Self::NotDistinct => "IS NOT DISTINCT FROM",
            Self::Like => "LIKE",
            Self::Plus => "+",
            Self::Minus => "-",
            Self::Times => "*",
            Self::Divide => "/",
            Self::Modulo => "%",
            Self::Concat => "||",
            Self::Matches => "~",
            Self::Member => "->",
            Self::MemberText => "->>",
            Self::PathText => "#>>",
            Self::Contains => "@>",
        }
    }
}

/// An expression.
#[derive(Clone, Debug, PartialEq)]
pub enum Sql {
    Column(Ident),
    /// A column of a named item of FROM.
    Field(Alias, Ident),
    Literal(Literal),
    Raw(RawSql),
    Binary(Box<Sql>, Op, Box<Sql>),
    And(Vec<Sql>),
    Or(Vec<Sql>),
    Not(Box<Sql>),
    /// A postfix test, such as `IS NULL`.
    Test(Box<Sql>, &'static str),
    In(Box<Sql>, Vec<Literal>),
    Cast(Box<Sql>, &'static str),
    /// A cast to `numeric` of this precision and scale, which rounds and checks the range.
    Fit(Box<Sql>, u8, u8),
    CollateC(Box<Sql>),
    /// A function of `pg_catalog`.
    Call(&'static str, Vec<Sql>),
    /// What looks like a function and is syntax, such as `COALESCE`.
    Keyword(&'static str, Vec<Sql>),
    /// An array of one element.
    Array(Box<Sql>),
    /// The argument of an aggregate that takes each value once.
    Distinct(Box<Sql>),
    /// An aggregate over the rows that meet a condition.
    Filtered(Box<Sql>, Box<Sql>),
    /// A window function, with its partition's keys and its order.
    Over(Box<Sql>, Vec<Sql>, Vec<SortKey>),
    Exists(Box<Select>),
    /// A query of one column and at most one row.
    Scalar(Box<Select>),
    /// A value as a subquery of its own. PostgreSQL moves no condition that holds one into a view.
    Subselect(Box<Sql>),
    /// Conditions with their results, and the result when none holds.
    Case(Vec<(Sql, Sql)>, Box<Sql>),
    /// `*`, as a select list or as the argument of `count`.
    Star,
}

impl Sql {
    pub fn column(name: &str) -> Self {
        Self::Column(Ident::new(name))
    }

    pub fn op(self, op: Op, right: impl Into<Self>) -> Self {
        Self::Binary(Box::new(self), op, Box::new(right.into()))
    }

    pub fn and(self, other: Self) -> Self {
        match self {
            Self::And(mut terms) => {
                terms.push(other);
                Self::And(terms)
            }
            first => Self::And(vec![first, other]),
        }
    }

    pub fn or(self, other: Self) -> Self {
        match self {
            Self::Or(mut terms) => {
                terms.push(other);
                Self::Or(terms)
            }
            first => Self::Or(vec![first, other]),
        }
    }

    pub fn negated(self) -> Self {
        Self::Not(Box::new(self))
    }

    pub fn test(self, test: &'static str) -> Self {
        Self::Test(Box::new(self), test)
    }

    pub fn one_of(self, values: Vec<Literal>) -> Self {
        match <[Literal; 1]>::try_from(values) {
            Ok([value]) => self.op(Op::Eq, value),
            Err(values) => Self::In(Box::new(self), values),
        }
    }

    pub fn cast(self, ty: &'static str) -> Self {
        Self::Cast(Box::new(self), ty)
    }

    pub fn collate_c(self) -> Self {
        if matches!(self, Self::CollateC(_)) { self } else { Self::CollateC(Box::new(self)) }
    }

    pub fn choice(condition: Self, then: impl Into<Self>, otherwise: impl Into<Self>) -> Self {
        Self::Case(vec![(condition, then.into())], Box::new(otherwise.into()))
    }

    /// Whether its text takes more than this many bytes.
    pub fn is_longer_than(&self, bytes: usize) -> bool {
        struct Room(usize);
        impl fmt::Write for Room {
            fn write_str(&mut self, text: &str) -> fmt::Result {
                self.0 = self.0.checked_sub(text.len()).ok_or(fmt::Error)?;
                Ok(())
            }
        }
        fmt::write(&mut Room(bytes), format_args!("{self}")).is_err()
    }

    /// Unlike `IS NULL`, this is false of a row value whose fields are all NULL.
    pub fn is_absent(&self, absent: bool) -> Self {
        Self::Call("num_nulls", vec![self.clone()]).op(Op::Eq, Literal::Integer(absent.into()))
    }

    /// What the type's output function prints. A cast to `text` differs for `inet`, `boolean` and
    /// `char(n)`.
    pub fn printed(self) -> Self {
        Self::choice(self.is_absent(false), Self::Call("concat", vec![self]), Literal::Null)
    }
}

impl From<Literal> for Sql {
    fn from(literal: Literal) -> Self {
        Self::Literal(literal)
    }
}

/// An expression in parentheses, unless it binds more tightly than every binary operator.
struct Operand<'a>(&'a Sql);

impl fmt::Display for Operand<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        use Sql::*;
        match self.0 {
            Column(_) | Field(..) | Literal(_) | Cast(..) | Fit(..) | Call(..) | Keyword(..)
            | Array(_) | Case(..) | Exists(_) | Scalar(_) | Subselect(_) => self.0.fmt(f),
            other => write!(f, "({other})"),
        }
    }
}

/// An operand of `AND` or `OR`.
struct Term<'a>(&'a Sql);

impl fmt::Display for Term<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Sql::And(_) | Sql::Or(_) | Sql::Raw(_) => write!(f, "({})", self.0),
            other => other.fmt(f),
        }
    }
}

impl fmt::Display for Sql {
    #[recursive::recursive]
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Column(name) => name.fmt(f),
            Self::Field(item, name) => write!(f, "{item}.{name}"),
            Self::Literal(literal) => literal.fmt(f),
            Self::Raw(text) => text.fmt(f),
            Self::Binary(left, op, right) => {
                write!(f, "{} {} {}", Operand(left), op.symbol(), Operand(right))
            }
            Self::And(terms) => terms.iter().map(Term).format(" AND ").fmt(f),
            Self::Or(terms) => terms.iter().map(Term).format(" OR ").fmt(f),
            Self::Not(inner) => write!(f, "NOT {}", Operand(inner)),
            Self::Test(inner, test) => write!(f, "{} {test}", Operand(inner)),
            Self::In(inner, values) => {
                write!(f, "{} IN ({})", Operand(inner), values.iter().format(", "))
            }
            Self::Cast(inner, ty) => write!(f, "CAST({inner} AS {ty})"),
            Self::Fit(inner, precision, scale) => {
                write!(f, "CAST({inner} AS numeric({precision}, {scale}))")
            }
            Self::Keyword(name, args) => write!(f, "{name}({})", args.iter().format(", ")),
            Self::Array(element) => write!(f, "ARRAY[{element}]"),
            Self::Distinct(inner) => write!(f, "DISTINCT {inner}"),
            Self::Filtered(call, condition) => write!(f, "{call} FILTER (WHERE {condition})"),
            Self::Over(call, keys, order) => {
                let (keys, order) = (keys.iter().format(", "), order.iter().format(", "));
                write!(f, "{call} OVER (PARTITION BY {keys} ORDER BY {order})")
            }
            Self::Exists(select) => write!(f, "EXISTS ({select})"),
            Self::Scalar(select) => write!(f, "({select})"),
            Self::Subselect(inner) => write!(f, "(SELECT {inner})"),
            Self::CollateC(inner) => write!(f, "{} COLLATE \"C\"", Operand(inner)),
            Self::Call(name, args) => write!(f, "pg_catalog.{name}({})", args.iter().format(", ")),
            Self::Case(branches, otherwise) => {
                f.write_str("CASE")?;
                for (condition, result) in branches {
                    write!(f, " WHEN {condition} THEN {result}")?;
                }
                write!(f, " ELSE {otherwise} END")
            }
            Self::Star => f.write_str("*"),
        }
    }
}
