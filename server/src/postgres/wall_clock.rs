//! A `timestamp` or `time` without a zone is a reading of the server machine's clock, as it is of
//! the JVM's in Spark. The codec takes readings as they are, which is right where that clock is UTC;
//! elsewhere they are shifted here.

use std::sync::{Arc, LazyLock};

use arrow::array::{ArrayRef, AsArray, ListArray};
use arrow::datatypes::{DataType, TimestampMicrosecondType};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::interval_arithmetic::Interval;
use datafusion::logical_expr::preimage::PreimageResult;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

use super::codec::TIMESTAMP_RANGE;
use crate::error::Result;
use crate::spark::cast::{Mode, cast_array};
use crate::spark::types::Type;
use crate::spark::zone::{MICROS_PER_DAY, Zone, machine_zone};

/// `None` where nothing needs shifting.
static ZONE: LazyLock<Option<Zone>> =
    LazyLock::new(|| machine_zone().parse().ok().filter(|zone| *zone != Zone::UTC));

/// The machine's zone.
pub fn zone() -> Zone {
    ZONE.unwrap_or(Zone::UTC)
}

pub fn needs_shift() -> bool {
    ZONE.is_some()
}

/// The instants of a column of readings.
pub fn instants(readings: Expr) -> Expr {
    let signature = Signature::any(1, Volatility::Immutable);
    ScalarUDF::new_from_impl(Instants(signature)).call(vec![readings])
}

/// The readings of a column of instants.
pub fn readings(instants: &ArrayRef) -> ArrayRef {
    shift(instants, Zone::to_local)
}

/// The instants of a column of dates or readings. Any other column stays as it is.
pub fn instants_of(array: &ArrayRef) -> Result<ArrayRef> {
    let label = Type::Timestamp.arrow();
    let instant = |micros| if is_finite(micros) { zone().to_instant(micros) } else { micros };
    Ok(match array.data_type() {
        DataType::List(_) => {
            let (item, offsets, values, nulls) = array.as_list::<i32>().clone().into_parts();
            let values = instants_of(&values)?;
            let item = item.as_ref().clone().with_data_type(values.data_type().clone());
            Arc::new(ListArray::new(Arc::new(item), offsets, values, nulls))
        }
        DataType::Date32 => cast_array(array, &Type::Date, &Type::Timestamp, Mode::Ansi, zone())?,
        DataType::Timestamp(_, None) => {
            let times = array.as_primitive::<TimestampMicrosecondType>();
            Arc::new(times.unary::<_, TimestampMicrosecondType>(instant).with_data_type(label))
        }
        _ => array.clone(),
    })
}

/// The values that stand for the infinities stay as they are.
fn is_finite(micros: i64) -> bool {
    micros != TIMESTAMP_RANGE.0 && micros != TIMESTAMP_RANGE.1
}

fn shift(array: &ArrayRef, convert: fn(Zone, i64) -> i64) -> ArrayRef {
    match (array.data_type(), *ZONE) {
        (DataType::List(_), _) => {
            let (item, offsets, values, nulls) = array.as_list::<i32>().clone().into_parts();
            Arc::new(ListArray::new(item, offsets, shift(&values, convert), nulls))
        }
        (ty @ DataType::Timestamp(_, Some(_)), Some(zone)) => {
            let times = array.as_primitive::<TimestampMicrosecondType>();
            let shifted = |micros| if is_finite(micros) { convert(zone, micros) } else { micros };
            Arc::new(times.unary::<_, TimestampMicrosecondType>(shifted).with_data_type(ty.clone()))
        }
        _ => array.clone(),
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Instants(Signature);

impl ScalarUDFImpl for Instants {
    fn name(&self) -> &str {
        "in_machine_zone"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, types: &[DataType]) -> datafusion::error::Result<DataType> {
        Ok(types[0].clone())
    }

    fn invoke_with_args(
        &self,
        call: ScalarFunctionArgs,
    ) -> datafusion::error::Result<ColumnarValue> {
        Ok(shift(&call.args[0].to_array(call.number_rows)?, Zone::to_instant).into())
    }

    /// Away from a change of the clocks, comparing instants is comparing readings, which PostgreSQL
    /// can do with an index.
    fn preimage(
        &self,
        args: &[Expr],
        constant: &Expr,
        _: &SimplifyContext,
    ) -> datafusion::error::Result<PreimageResult> {
        let (Expr::Literal(ScalarValue::TimestampMicrosecond(Some(instant), label), _), Some(zone)) =
            (constant, *ZONE)
        else {
            return Ok(PreimageResult::None);
        };
        let (before, after) = (
            instant.saturating_sub(2 * MICROS_PER_DAY),
            instant.saturating_add(2 * MICROS_PER_DAY),
        );
        if before < TIMESTAMP_RANGE.0
            || after > TIMESTAMP_RANGE.1
            || zone.offset_at(before) != zone.offset_at(after)
        {
            return Ok(PreimageResult::None);
        }
        let reading = |later| {
            ScalarValue::TimestampMicrosecond(Some(zone.to_local(*instant) + later), label.clone())
        };
        let interval = Box::new(Interval::try_new(reading(0), reading(1))?);
        Ok(PreimageResult::Range { expr: args[0].clone(), interval })
    }
}
