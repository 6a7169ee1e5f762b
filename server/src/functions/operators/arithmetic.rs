//! The arithmetic operators: what their operands are cast to, and which computation serves them.

use datafusion::logical_expr::Expr;

use super::{datetime, decimal, interval, name_infix, numeric, unify_operands, wrong_operands};
use crate::error::{Class, Error, Result};
use crate::functions::{Call, Function};
use crate::spark::cast::Mode;
use crate::spark::cast::decimal::shape;
use crate::spark::switch::Switch;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("+ try_add", 2..=2, |call| arithmetic(call, Op::Add)),
    Function::scalar("- try_subtract", 1..=2, minus),
    Function::scalar("* try_multiply", 2..=2, |call| arithmetic(call, Op::Multiply)),
    Function::scalar("/ try_divide", 2..=2, |call| arithmetic(call, Op::Divide)),
    Function::scalar("div", 2..=2, |call| arithmetic(call, Op::Quotient)),
    Function::scalar("% mod try_mod", 2..=2, |call| arithmetic(call, Op::Remainder)),
    Function::scalar("pmod", 2..=2, |call| arithmetic(call, Op::PositiveRemainder)),
    Function::scalar("negative", 1..=1, negative),
    Function::scalar("positive", 1..=1, positive),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Add,
    Subtract,
    Multiply,
    Divide,
    Quotient,
    Remainder,
    PositiveRemainder,
}

impl Op {
    pub fn symbol(self) -> &'static str {
        match self {
            Self::Add => "+",
            Self::Subtract => "-",
            Self::Multiply => "*",
            Self::Divide => "/",
            Self::Quotient => "div",
            Self::Remainder => "%",
            Self::PositiveRemainder => "pmod",
        }
    }

    pub fn divides(self) -> bool {
        !matches!(self, Self::Add | Self::Subtract | Self::Multiply)
    }

    /// The function that gives NULL where this operator fails.
    pub fn tolerant(self) -> &'static str {
        match self {
            Self::Add => "try_add",
            Self::Subtract => "try_subtract",
            Self::Multiply => "try_multiply",
            Self::Divide | Self::Quotient => "try_divide",
            Self::Remainder | Self::PositiveRemainder => "try_mod",
        }
    }

    /// Only a kernel that is the plain operator bears its symbol.
    pub fn kernel_name(self, mode: Mode) -> &'static str {
        if mode == Mode::Try { self.tolerant() } else { self.symbol() }
    }

    pub fn error(self, condition: &'static str, what: &str) -> Error {
        let message = format!("{what}. Use `{}` to get NULL instead.", self.tolerant());
        Error::new(Class::Arithmetic, condition, message)
    }

    pub fn by_zero(self) -> Error {
        match self {
            Self::Divide | Self::Quotient => self.error("DIVIDE_BY_ZERO", "Division by zero"),
            _ => self.error("REMAINDER_BY_ZERO", "Remainder by zero"),
        }
    }
}

fn minus(call: &mut Call) -> Result<Typed> {
    match (call.name, call.args.len()) {
        ("-", 1) => negative(call.named(format!("(- {})", call.arg(0)?.name))),
        _ => arithmetic(call, Op::Subtract),
    }
}

fn arithmetic(call: &mut Call, op: Op) -> Result<Typed> {
    let tolerant = call.name == op.tolerant();
    if call.name == op.symbol() && op != Op::PositiveRemainder {
        name_infix(call, op.symbol())?;
    }
    let temporal = |ty: Type| ty.is_datetime() || matches!(ty, Type::Time(_));
    let result = if temporal(call.ty(0)) || temporal(call.ty(1)) {
        datetime::arithmetic(call, op, tolerant)?
    } else if call.ty(0).is_interval() || call.ty(1).is_interval() {
        interval::arithmetic(call, op, tolerant)?
    } else {
        let mode = if tolerant { Mode::Try } else { Mode::of(call.settings) };
        cast_numbers(call, op)?;
        match (call.ty(0), call.ty(1)) {
            (Type::Decimal(..), Type::Decimal(..)) => decimal::arithmetic(call, op, mode)?,
            (a, b) if a == b && a.is_numeric() => numeric::arithmetic(call, op, mode)?,
            _ => return Err(wrong_operands(call, "\"NUMERIC\"")),
        }
    };
    Ok(if tolerant { result.nullable(true) } else { result })
}

/// Leaves two decimals, or two numbers of one type, when the operands allow it.
fn cast_numbers(call: &mut Call, op: Op) -> Result<()> {
    for at in 0..2 {
        if call.ty(at) == Type::String && !call.settings.ansi {
            call.cast_at(at, &Type::Double)?;
        }
    }
    let types = [call.ty(0), call.ty(1)];
    let exact = types.iter().all(|ty| shape(ty).is_some());
    if exact && types.iter().any(|ty| matches!(ty, Type::Decimal(..))) {
        for at in 0..2 {
            let ty = as_decimal(&call.arg(at)?, call.settings.switches.has(Switch::WideLiterals))?;
            call.cast_at(at, &ty)?;
        }
        return Ok(());
    }
    // Integers divide as doubles, so a FLOAT beside them must not round them first.
    if op != Op::Divide || !types.iter().all(Type::is_numeric) {
        unify_operands(call)?;
    }
    if !call.args.iter().all(|arg| arg.ty.is_numeric() || arg.ty == Type::Null) {
        return Ok(());
    }
    let ty = match (op, call.ty(0)) {
        (Op::Quotient, ty) if ty.is_floating() => {
            return Err(wrong_operands(call, "\"BIGINT\" or \"DECIMAL\""));
        }
        (Op::Quotient, _) => Type::Long,
        (Op::Divide, _) | (_, Type::Null) => Type::Double,
        _ => return Ok(()),
    };
    call.cast_at(0, &ty)?.cast_at(1, &ty).map(drop)
}

/// An integer literal has only the digits it is written with, which spares the result's scale.
fn as_decimal(arg: &Typed, keeps_width: bool) -> Result<Type> {
    // A cast of a literal is folded to a literal too, but keeps the digits of its type.
    if let (Expr::Literal(scalar, _), Type::Short | Type::Int | Type::Long) = (&arg.expr, &arg.ty)
        && !keeps_width
        && !arg.name.contains("CAST(")
        && let Value::Int(n) = Value::from_scalar(scalar)?
    {
        return Ok(Type::Decimal(n.unsigned_abs().to_string().len() as u8, 0));
    }
    Ok(shape(&arg.ty).map_or(arg.ty.clone(), |(precision, scale)| Type::Decimal(precision, scale)))
}

/// The operand of a sign.
fn signed(call: &mut Call) -> Result<Typed> {
    match call.ty(0) {
        Type::String | Type::Null => call.cast_at(0, &Type::Double)?.arg(0),
        ty if ty.is_numeric() || ty.is_interval() => call.arg(0),
        _ => Err(call.mismatch(0, "\"NUMERIC\" or \"INTERVAL\"")),
    }
}

fn negative(call: &mut Call) -> Result<Typed> {
    match signed(call)?.ty.is_interval() {
        true => interval::negative(call),
        false => Ok(numeric::negative(call)),
    }
}

fn positive(call: &mut Call) -> Result<Typed> {
    signed(call.named(format!("(+ {})", call.arg(0)?.name)))
}
