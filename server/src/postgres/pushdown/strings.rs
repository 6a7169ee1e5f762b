//! The functions of strings. They need a database in UTF-8, and take their arguments under the
//! collation `"C"`.

use std::sync::LazyLock;

use datafusion::logical_expr::{Expr, ScalarUDFImpl};
use itertools::Itertools;

use super::expression::Translator;
use super::operand::{Constant, Operand};
use crate::postgres::catalog::{Collation, Kind};
use crate::postgres::sql::{Literal, Op, Sql};
use crate::spark::kernel::Kernel;
use crate::spark::types::Type;

/// No string in PostgreSQL is longer.
const LONGEST_STRING: i128 = 1 << 30;
/// The most spellings that an index on `lower` or `upper` is asked for.
const MOST_SPELLINGS: usize = 256;

/// `lower` or `upper`. Beyond ASCII, PostgreSQL's depend on a locale and its version of Unicode.
struct Casing {
    function: &'static str,
    /// The other characters that Spark turns into ASCII, each with what it becomes.
    joiners: Vec<(char, String)>,
    /// What a Turkish locale gives where Spark gives this ASCII letter.
    turkish: (char, String),
}

impl Casing {
    fn named(name: &str) -> Option<&'static Self> {
        static LOWER: LazyLock<Casing> =
            LazyLock::new(|| Casing::new("lower", char::to_lowercase, ('ı', "i")));
        static UPPER: LazyLock<Casing> =
            LazyLock::new(|| Casing::new("upper", char::to_uppercase, ('İ', "I")));
        match name {
            "lower" | "lcase" => Some(&LOWER),
            "upper" | "ucase" => Some(&UPPER),
            _ => None,
        }
    }

    fn new<C: Iterator<Item = char>>(
        function: &'static str,
        change: fn(char) -> C,
        turkish: (char, &str),
    ) -> Self {
        let joiners = ('\u{80}'..='\u{ffff}').filter(|c| change(*c).all(|to| to.is_ascii()));
        let joiners = joiners.map(|c| (c, change(c).collect())).collect();
        Self { function, joiners, turkish: (turkish.0, turkish.1.to_owned()) }
    }

    /// All that some locale gives for a string of which Spark gives this ASCII text.
    fn spellings(&self, text: &str) -> Option<Vec<String>> {
        // The spellings of each beginning of the text, by its length.
        let mut known = vec![vec![String::new()]];
        for (at, letter) in text.char_indices() {
            let own = (letter, letter.to_string());
            let endings = self.joiners.iter().chain([&self.turkish, &own]);
            let endings = endings.filter(|(_, ascii)| text[..=at].ends_with(ascii.as_str()));
            let spellings = endings.flat_map(|(last, ascii)| {
                known[at + 1 - ascii.len()].iter().map(move |start| format!("{start}{last}"))
            });
            let spellings = spellings.collect_vec();
            known.push(Some(spellings).filter(|all| all.len() <= MOST_SPELLINGS)?);
        }
        known.pop().map(|all| all.into_iter().sorted().collect())
    }
}

/// A change of case, its argument, and the constants, if those are all ASCII.
fn cased<'a>(
    expr: &'a Expr,
    among: &[Constant<'a>],
) -> Option<(&'static Casing, &'a Expr, Vec<&'a str>)> {
    let (kernel, [argument]) = Kernel::of(expr)? else { return None };
    let texts = among.iter().map(|constant| match *constant {
        Constant::Text(text) if text.is_ascii() && !text.contains('\0') => Some(text),
        _ => None,
    });
    Some((Casing::named(kernel.name())?, argument, texts.collect::<Option<_>>()?))
}

impl Translator<'_> {
    pub fn on_strings(&self, name: &str, mut values: Vec<Sql>, args: &[Expr]) -> Option<Sql> {
        let number = |at: usize| match Constant::of(args.get(at)?)? {
            Constant::Exact(number, 0) => Some(number),
            _ => None,
        };
        Some(match (name, values.len()) {
            ("length", 1) => Sql::Call("length", values),
            ("octet_length", 1) => Sql::Call("octet_length", values),
            ("trim" | "btrim", _) => Sql::Call("btrim", values),
            ("ltrim", _) => Sql::Call("ltrim", values),
            ("rtrim", _) => Sql::Call("rtrim", values),
            ("replace", 3) => Sql::Call("replace", values),
            ("instr", 2) => Sql::Call("strpos", values),
            // A function takes at most 100 arguments.
            ("concat_ws", 2..=100) => Sql::Call("concat_ws", values),
            ("concat", _) => values.into_iter().reduce(|all, next| all.op(Op::Concat, next))?,
            ("substring", 2 | 3) => {
                let start = number(1).filter(|start| (0..LONGEST_STRING).contains(start))?.max(1);
                let length = if values.len() == 3 { number(2)? } else { LONGEST_STRING };
                values.truncate(1);
                values.push(Literal::Integer(start).into());
                let length = (length < LONGEST_STRING).then(|| Literal::Integer(length.max(0)));
                values.extend(length.map(Sql::from));
                Sql::Call("substr", values)
            }
            _ => {
                let casing = Casing::named(name)?;
                let count = |unit| Sql::Call(unit, values.clone());
                self.doubts(count("octet_length").op(Op::Gt, count("length")))?;
                Sql::Call(casing.function, values)
            }
        })
    }

    /// What is among the constants just when this `lower` or `upper` is.
    pub fn case_changed(&self, expr: &Expr, among: &[Constant]) -> Option<Operand> {
        let (casing, argument, texts) = cased(expr, among)?;
        let argument = self.operand(argument).filter(|it| it.utf8)?;
        let occurs = |ascii: &str| texts.iter().any(|text| text.contains(ascii));
        let joiners = casing.joiners.iter().filter(|(_, ascii)| occurs(ascii));
        let changed = Sql::Call(casing.function, vec![argument.standard()?]);
        let sql = joiners.fold(changed, |sql, (joiner, ascii)| {
            let [from, to] = [Literal::text(*joiner), Literal::text(ascii)].map(Sql::from);
            Sql::Call("replace", vec![sql, from, to])
        });
        self.computed(sql, &Type::String)
    }

    /// The rows in which `lower` or `upper` of a column may be one of the constants, in the form
    /// that an index on that function has.
    pub fn case_among(&self, expr: &Expr, among: &[Constant]) -> Option<Sql> {
        let (casing, argument @ Expr::Column(_), texts) = cased(expr, among)? else { return None };
        let argument = self.operand(argument).filter(|it| it.utf8 && it.is_collated())?;
        let column = &argument.column;
        let is_plain = matches!(column.pg.kind, Kind::Text | Kind::Varchar(_))
            && column.collation >= Collation::Deterministic
            && !column.loosely_grouped;
        let spellings = texts.iter().map(|text| casing.spellings(text));
        let spellings = spellings.collect::<Option<Vec<_>>>()?.concat();
        (is_plain && spellings.len() <= MOST_SPELLINGS).then(|| {
            let spellings = spellings.into_iter().map(Literal::Text).collect();
            Sql::Call(casing.function, vec![argument.stored()]).one_of(spellings)
        })
    }
}
