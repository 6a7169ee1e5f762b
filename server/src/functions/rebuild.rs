//! Makes a function again on a worker, from the call that made it on the server.

use std::sync::Arc;

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{AggregateUDF, Expr, ScalarUDF};

use super::aggregate::aggregate_origin;
use super::{Call, one_zero};
use crate::error::Result;
use crate::spark::cast::cast;
use crate::spark::kernel::Kernel;
use crate::spark::origin::{Argument, Invocation, Maker, Origin, unrepeatable};
use crate::spark::typed::Typed;
use crate::spark::{extract, padding};

pub(super) fn maker(call: &Call) -> Maker {
    let Call { name, distinct, ignore_nulls, .. } = *call;
    match call.within_group.is_empty() {
        true => Maker::Call { name: name.to_owned(), distinct, ignore_nulls },
        false => Maker::Unrepeatable,
    }
}

pub fn kernel(origin: &Origin) -> Result<Arc<ScalarUDF>> {
    find(origin, |expr| match expr {
        Expr::ScalarFunction(call) => Some((Kernel::of(expr)?.0.origin()?, &call.func)),
        _ => None,
    })
}

pub fn aggregate(origin: &Origin) -> Result<Arc<AggregateUDF>> {
    find(origin, |expr| match expr {
        Expr::AggregateFunction(call) => Some((aggregate_origin(&call.func)?, &call.func)),
        _ => None,
    })
}

fn find<T>(
    sent: &Origin,
    function: impl Fn(&Expr) -> Option<(&Origin, &Arc<T>)>,
) -> Result<Arc<T>> {
    let mut found = None;
    repeat(&sent.invocation)?.expr.apply(|expr| {
        if let Some((_, function)) = function(expr).filter(|(origin, _)| origin.repeats(sent)) {
            found = Some(Arc::clone(function));
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    found.ok_or_else(unrepeatable)
}

fn repeat(invocation: &Invocation) -> Result<Typed> {
    let args: Vec<_> = invocation.args.iter().map(Argument::stand_in).collect();
    let settings = &invocation.settings.unwrap_or_default();
    match (&invocation.maker, &args[..]) {
        (Maker::Call { name, distinct, ignore_nulls }, _) => {
            let mut call = Call::new(name, args, settings);
            (call.distinct, call.ignore_nulls) = (*distinct, *ignore_nulls);
            super::find(name)?.apply(call)
        }
        (Maker::Cast(to, mode), [input]) => cast(input.clone(), to, *mode, settings),
        (Maker::Part, [whole, key]) => extract::part(whole.clone(), key.clone(), settings),
        (Maker::Field(index), [record]) => {
            extract::fields(record).into_iter().nth(*index).ok_or_else(unrepeatable)
        }
        (Maker::OneZero, [key]) => Ok(one_zero(key.clone())),
        (Maker::Padded(width), [text]) => Ok(padding::padded(text.clone(), *width)),
        (Maker::OnlyRow, [count, first]) => Ok(extract::only_row(count.clone(), first.clone())),
        _ => Err(unrepeatable()),
    }
}
