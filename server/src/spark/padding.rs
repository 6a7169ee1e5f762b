//! A `CHAR(n)` column is padded with spaces, so Spark pads whatever it is compared with.

use datafusion::logical_expr::Expr;

use super::kernel::Kernel;
use super::origin::{self, Maker};
use super::typed::Typed;
use super::types::{Field, Type};
use super::value::Value;
use crate::error::Result;
use crate::spark::constant;

const COMPARISONS: &[&str] = &["=", "==", "!=", "<>", "<", "<=", ">", ">=", "<=>", "in", "between"];

/// The `n` of a column that the source declares as `CHAR(n)`.
pub fn width(field: &Field) -> Option<usize> {
    let metadata: serde_json::Value = serde_json::from_str(field.metadata.as_deref()?).ok()?;
    let declared = metadata.get("__CHAR_VARCHAR_TYPE_STRING")?.as_str()?;
    declared.strip_prefix("char(")?.strip_suffix(')')?.parse().ok()
}

/// Pads the arguments of a comparison to one width, if each is a `CHAR(n)` column or a constant.
pub fn pad(
    function: &str,
    args: &mut [Typed],
    width_of: impl Fn(&Expr) -> Option<usize>,
) -> Result<()> {
    let is_text = |arg: &Typed| matches!(arg.ty, Type::String | Type::Null);
    if !COMPARISONS.contains(&function)
        || !args.iter().all(is_text)
        || args.iter().all(|arg| width_of(&arg.expr).is_none())
    {
        return Ok(());
    }
    let mut widths = Vec::new();
    for arg in &*args {
        widths.push(match (width_of(&arg.expr), constant::evaluate(&arg.expr)?) {
            (Some(width), _) => Some(width),
            (_, Some(Value::Str(text))) => Some(text.chars().count()),
            (_, Some(_)) => None,
            (None, None) => return Ok(()),
        });
    }
    let widest = widths.iter().flatten().copied().max().unwrap_or(0);
    for (arg, _) in
        args.iter_mut().zip(widths).filter(|(_, width)| width.is_some_and(|w| w < widest))
    {
        *arg = padded(arg.clone(), widest).named(&arg.name);
    }
    Ok(())
}

pub fn padded(text: Typed, width: usize) -> Typed {
    let _origin = origin::begin(|| Maker::Padded(width), [&text], None);
    let kernel = Kernel::strict("pad", Type::String, move |args| {
        let text = args[0].str()?;
        Ok(format!("{text}{}", " ".repeat(width.saturating_sub(text.chars().count()))).into())
    });
    kernel.keyed(width).call([text])
}
