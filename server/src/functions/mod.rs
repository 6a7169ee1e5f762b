//! Spark's functions and operators, by family. Each family lists its [`Function`]s; a function
//! checks and casts the arguments of a [`Call`] and builds the expression that computes it.
//!
//! An aggregate's expression may hold DataFusion aggregates at any depth. The resolver finds them,
//! and applies DISTINCT, FILTER or a window to each.

mod aggregate;
mod call;
mod collection;
mod conditional;
mod datetime;
mod generator;
pub mod grouping;
mod hash;
mod lambda;
#[cfg(test)]
mod manual;
mod matching;
mod math;
mod misc;
mod operators;
mod pandas;
mod position;
pub mod rebuild;
mod sketch;
mod string;
mod structured;
mod switched;
mod variant;
pub mod window;
mod xpath;

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::LazyLock;

pub use aggregate::gather::gather_keyed;
pub use aggregate::{aggregate_origin, rows_type};
pub use call::{Call, Lambda};
pub use datetime::TIME_WINDOWS;
pub use matching::java_regex::JavaRegex;
pub use operators::one_zero;

use crate::error::{Error, Result};
use crate::spark::origin;
use crate::spark::settings::Settings;
use crate::spark::typed::Typed;

const FAMILIES: &[(&str, &[&[Function]])] = &[
    ("Operators", operators::FUNCTIONS),
    ("Conditional", &[conditional::FUNCTIONS]),
    ("Pattern matching", &[matching::FUNCTIONS]),
    ("String", string::FUNCTIONS),
    ("Math", math::FUNCTIONS),
    ("Date and time", datetime::FUNCTIONS),
    ("Hash", hash::FUNCTIONS),
    ("Array, map and struct", collection::FUNCTIONS),
    ("Higher-order", lambda::FUNCTIONS),
    ("Generator", generator::FUNCTIONS),
    ("JSON and CSV", structured::FUNCTIONS),
    ("Variant", &[variant::FUNCTIONS]),
    ("XML", &[xpath::FUNCTIONS, structured::xml::FUNCTIONS]),
    ("Aggregate", aggregate::FUNCTIONS),
    ("Sketch", sketch::FUNCTIONS),
    ("Window", window::FUNCTIONS),
    ("Other", misc::FUNCTIONS),
    ("Grouping", &[grouping::FUNCTIONS]),
    ("Row position", &[position::FUNCTIONS]),
    ("For the pandas API", &[pandas::FUNCTIONS]),
];

/// The upper bound of a function that takes any number of arguments.
pub const MANY: usize = usize::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Scalar,
    Aggregate,
    /// Builds `Expr::WindowFunction`s with no partitions, order or frame.
    Window,
    /// Builds an array of structs: each element becomes a row, and each field a column. An outer
    /// generator gives one row of NULLs for a NULL or empty array.
    Generator {
        outer: bool,
    },
}

type Build = fn(&mut Call) -> Result<Typed>;

pub struct Function {
    /// The name and its synonyms, in lower case, separated by spaces.
    names: &'static str,
    pub kind: Kind,
    arity: RangeInclusive<usize>,
    build: Build,
}

impl Function {
    const fn new(
        kind: Kind,
        names: &'static str,
        arity: RangeInclusive<usize>,
        build: Build,
    ) -> Self {
        Self { names, kind, arity, build }
    }

    const fn scalar(names: &'static str, arity: RangeInclusive<usize>, build: Build) -> Self {
        Self::new(Kind::Scalar, names, arity, build)
    }

    const fn aggregate(names: &'static str, arity: RangeInclusive<usize>, build: Build) -> Self {
        Self::new(Kind::Aggregate, names, arity, build)
    }

    /// Builds the call, and gives it Spark's column name.
    pub fn apply(&self, mut call: Call) -> Result<Typed> {
        switched::prepare(&mut call)?;
        if !self.arity.contains(&call.args.len()) {
            let expected = match (*self.arity.start(), *self.arity.end()) {
                (least, MANY) => format!("at least {least}"),
                (least, most) if least == most => least.to_string(),
                (least, most) => format!("{least} to {most}"),
            };
            return Err(call.wrong_count(&expected));
        }
        let _origin = origin::begin(|| rebuild::maker(&call), &call.args, Some(call.settings));
        let result = (self.build)(&mut call)?;
        let unused = match (call.ignore_nulls, call.within_group.is_empty()) {
            (Some(_), _) => "IGNORE NULLS or RESPECT NULLS",
            (_, false) => "WITHIN GROUP",
            _ => return Ok(result.named(call.column_name())),
        };
        let message = format!("The function `{}` does not support {unused}.", call.name);
        Err(Error::analysis("INVALID_SQL_SYNTAX.FUNCTION_WITH_UNSUPPORTED_SYNTAX", message))
    }
}

/// Finds a function by its lower-case name.
pub fn find(name: &str) -> Result<&'static Function> {
    static BY_NAME: LazyLock<HashMap<&str, &Function>> =
        LazyLock::new(|| all().map(|(_, name, function)| (name, function)).collect());
    BY_NAME.get(name).copied().ok_or_else(|| {
        let message = format!(
            "Cannot resolve routine `{name}`: it is not a function that sparkgres supports."
        );
        Error::analysis("UNRESOLVED_ROUTINE", message)
            .with_parameter("routineName", format!("`{name}`"))
    })
}

/// Every function's family, name and definition.
pub fn all() -> impl Iterator<Item = (&'static str, &'static str, &'static Function)> {
    FAMILIES.iter().flat_map(|(family, lists)| {
        let functions = lists.iter().copied().flatten();
        functions.flat_map(move |f| f.names.split(' ').map(move |name| (*family, name, f)))
    })
}

/// Calls a function on arguments that are already resolved.
pub fn invoke(name: &str, args: Vec<Typed>, settings: &Settings) -> Result<Typed> {
    find(name)?.apply(Call::new(name, args, settings))
}

#[cfg(test)]
mod tests {
    use itertools::Itertools;

    #[test]
    fn no_name_is_defined_twice() {
        let twice: Vec<_> = super::all().map(|(_, name, _)| name).duplicates().collect();
        assert_eq!(twice, Vec::<&str>::new());
    }
}
