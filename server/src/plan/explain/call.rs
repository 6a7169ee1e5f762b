//! Calls of kernels, as the functions and operators that the query wrote.

use datafusion::logical_expr::Expr;
use datafusion::logical_expr::expr::ScalarFunction;
use itertools::Itertools;

use super::expression::Speller;
use super::term::{Origin, Precedence, Term, quoted};
use crate::error::redact;
use crate::plan::expression::names::LAMBDA;
use crate::plan::python;
use crate::spark::kernel::{Captured, Kernel};

/// They change only the form of their last argument, on its way into or out of another step.
const UNSEEN: &[&str] = &[
    "finish_double",
    "finish_sum",
    "float_key",
    "float_of_key",
    "in_machine_zone",
    "interval_amount",
    "one_zero",
    "only_row",
    "outer",
    "reorder",
];

/// The operand of a cast or a call that the query did not write.
pub fn passes_on(expr: &Expr) -> Option<&Expr> {
    match expr {
        Expr::Cast(own) => Some(&own.expr),
        Expr::ScalarFunction(call) if UNSEEN.contains(&call.name()) => call.args.last(),
        _ => None,
    }
}

/// The number at the end of a name such as `#input3`.
fn numbered(name: &str, start: &str) -> Option<usize> {
    name.strip_prefix(start)?.parse().ok()
}

impl Speller<'_> {
    /// `expr` is the call.
    pub(super) fn function(&self, expr: &Expr, call: &ScalarFunction) -> Term {
        if let Some(inner) = passes_on(expr) {
            return self.term(inner);
        }
        let args = call.args.iter().map(|arg| self.term(arg)).collect_vec();
        let Some((kernel, _)) = Kernel::of(expr) else { return self.call(call.name(), &args) };
        if let Some(body) = kernel.enclosed() {
            return self.body(body, "#input", &args);
        }
        let cast = |word: &str, value: &Term| {
            Term::atom(format!("{word}({value} AS {})", kernel.result_type().sql()))
        };
        match (kernel.captured(), call.name(), &args[..]) {
            (Some(Captured::Field(name)), _, [row]) if row.origin == Origin::Generator => {
                Term::named(name)
            }
            (Some(Captured::Field(name)), _, [whole]) => {
                Term::atom(format!("{}.{}", whole.within(Precedence::Atom), quoted(name)))
            }
            (Some(Captured::Lambdas { after, lambdas }), name, _) => {
                let lambda = |(parameters, body): &(Vec<String>, Expr)| {
                    let list = parameters.iter().map(|it| parameter(it)).join(", ");
                    let list = if parameters.len() == 1 { list } else { format!("({list})") };
                    Term::atom(format!("{list} -> {}", self.body(body, "#capture", &args)))
                };
                let own = args.iter().take(*after).cloned();
                self.call(name, &own.chain(lambdas.iter().map(lambda)).collect_vec())
            }
            (_, "cast" | "bracketed", [value]) => cast("CAST", value),
            (_, "try_cast", [value]) => cast("TRY_CAST", value),
            (_, name, _) => self.call(name, &args),
        }
    }

    /// An expression inside a kernel, which knows the kernel's arguments as `start` and a number.
    fn body(&self, body: &Expr, start: &str, args: &[Term]) -> Term {
        let column = |name: &str| {
            let argument = numbered(name, start).and_then(|at| args.get(at));
            argument.cloned().unwrap_or_else(|| parameter(name))
        };
        Speller { zone: self.zone, column: &column }.term(body)
    }

    pub(super) fn call(&self, name: &str, args: &[Term]) -> Term {
        if let Some(name) = name.strip_prefix(python::KERNEL) {
            return Term::atom(format!("{name}({})", args.iter().join(", ")));
        }
        // The operators of some types have the type before their symbol.
        let name = ["datetime ", "interval ", "nested "]
            .iter()
            .find_map(|ty| name.strip_prefix(ty))
            .unwrap_or(name);
        let is_symbol = !name.contains(char::is_alphabetic);
        match (name, args) {
            _ if name.contains("aes_") => Term::atom(format!("{name}({})", redact::HIDDEN)),
            ("negative", [value]) => {
                Term::new(format!("-{}", value.within(Precedence::Atom)), Precedence::Product)
            }
            ("like" | "ilike" | "rlike", [text, pattern]) => {
                text.infix(&name.to_uppercase(), pattern)
            }
            (_, [text, pattern]) if name.contains("like ") => {
                let (word, escape) = name.split_once(' ').unwrap_or_default();
                let test = text.infix(&word.to_uppercase(), pattern);
                Term::new(format!("{test} ESCAPE '{escape}'"), Precedence::Comparison)
            }
            ("div" | "decimal_div", [left, right]) => left.infix("div", right),
            ("calendar_difference", [left, right]) => left.infix("-", right),
            ("IS NOT DISTINCT FROM", [left, right]) => left.infix("<=>", right),
            (_, [left, right]) if is_symbol => left.infix(name, right),
            ("element" | "map_value", [whole, key]) => {
                Term::atom(format!("{}[{key}]", whole.within(Precedence::Atom)))
            }
            ("finish_avg", [sum, count]) => {
                let terms = sum.text().strip_prefix("sum(").or(count.text().strip_prefix("count("));
                match terms {
                    Some(terms) => Term::atom(format!("avg({terms}")),
                    None if sum.text() == count.text() => sum.clone(),
                    None => sum.infix("/", count),
                }
            }
            ("counted_row", _) => Term::atom(args.iter().join(", ")),
            ("concat_arrays", _) => self.call("concat", args),
            _ => Term::atom(format!("{name}({})", args.iter().join(", "))),
        }
    }
}

/// A lambda's parameter has lost its name, and is known by how many enclose it.
fn parameter(id: &str) -> Term {
    Term::atom(numbered(id, LAMBDA).map_or_else(|| "_".to_owned(), |at| format!("x{}", at + 1)))
}
