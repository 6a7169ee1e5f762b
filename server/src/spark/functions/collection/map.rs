//! Building maps and taking them apart.

use std::collections::HashMap;

use itertools::Itertools;

use super::array_at;
use super::elements::Elements;
use crate::error::{Error, Result};
use crate::spark::functions::{Call, Function, MANY};
use crate::spark::text::literal_name;
use crate::spark::typed::Typed;
use crate::spark::types::{Field, Type};
use crate::spark::value::Value;
use crate::spark::zone::Zone;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("map", 0..=MANY, map),
    Function::scalar("map_from_arrays", 2..=2, from_arrays),
    Function::scalar("map_from_entries", 1..=1, from_entries),
    Function::scalar("map_concat", 0..=MANY, concat),
    Function::scalar("map_keys", 1..=1, |call| side(call, 0)),
    Function::scalar("map_values", 1..=1, |call| side(call, 1)),
    Function::scalar("map_entries", 1..=1, |call| {
        let entry = Type::record(entry_at(call, 0)?);
        call.arrays(Type::array(entry.clone(), false), move |args| {
            Elements::of(&args[0])?.records(&entry)
        })
    }),
];

/// The key and the value of an argument that must be a map.
pub fn entry_at(call: &Call, index: usize) -> Result<[Field; 2]> {
    let Type::Map(key, value, nullable) = call.ty(index) else {
        return Err(call.mismatch(index, "\"MAP\""));
    };
    Ok([Field::new("key", (*key).clone(), false), Field::new("value", (*value).clone(), nullable)])
}

/// Makes maps by Spark's rules: no key is NULL, and a repeated key is an error unless the session
/// lets the last one win.
pub struct MapMaker {
    key: Type,
    last_wins: bool,
    zone: Zone,
}

impl MapMaker {
    pub fn new(call: &Call, key: &Type) -> Result<Self> {
        if key.contains(&|ty| matches!(ty, Type::Map(..))) {
            let detail = format!("The key of a map cannot be or contain \"{}\".", key.sql());
            return Err(call.type_error("DATATYPE_MISMATCH.INVALID_MAP_KEY_TYPE", &detail));
        }
        let settings = call.settings;
        Ok(Self { key: key.clone(), last_wins: settings.last_map_key_wins, zone: settings.zone })
    }

    pub fn make<'a>(
        &self,
        pairs: impl IntoIterator<Item = (&'a Value, &'a Value)>,
    ) -> Result<Value> {
        let (mut entries, mut places) = (Vec::<(Value, Value)>::new(), HashMap::new());
        for (key, value) in pairs {
            if key.is_null() {
                return Err(Error::runtime("NULL_MAP_KEY", "Cannot use null as map key."));
            }
            let place = *places.entry(key).or_insert(entries.len());
            match entries.get_mut(place) {
                None => entries.push((key.clone(), value.clone())),
                Some(entry) if self.last_wins => entry.1 = value.clone(),
                Some(_) => {
                    let message = format!(
                        "Duplicate map key {} was found. To keep the last value of each key, set \
                         \"spark.sql.mapKeyDedupPolicy\" to \"LAST_WIN\".",
                        literal_name(key, &self.key, self.zone)?
                    );
                    return Err(Error::runtime("DUPLICATED_MAP_KEY", message));
                }
            }
        }
        Ok(Value::Map(entries))
    }
}

fn map(call: &mut Call) -> Result<Typed> {
    if call.args.len() % 2 == 1 {
        return Err(call.wrong_count("2n (n > 0)"));
    }
    let every_other = |first, condition| {
        let args = call.args.iter().skip(first).step_by(2).cloned().collect();
        let mut side = Call::new(call.name, args, call.settings);
        let ty = side.unify(..).map_err(|_| {
            let types = side.args.iter().map(|arg| format!("\"{}\"", arg.ty.sql())).join(", ");
            call.type_error(condition, &format!("These should all be one type: [{types}]."))
        })?;
        Ok::<_, Error>((ty, side))
    };
    let (key, keys) = every_other(0, "DATATYPE_MISMATCH.CREATE_MAP_KEY_DIFF_TYPES")?;
    let (value, values) = every_other(1, "DATATYPE_MISMATCH.CREATE_MAP_VALUE_DIFF_TYPES")?;
    let maker = MapMaker::new(call, &key)?;
    let ty = Type::map(key, value, values.any_nullable());
    call.args = keys.args.into_iter().interleave(values.args).collect();
    Ok(call.rows(ty, move |row| maker.make(row.iter().tuples()))?.nullable(false))
}

fn from_arrays(call: &mut Call) -> Result<Typed> {
    let ((key, _), (value, nullable)) = (array_at(call, 0)?, array_at(call, 1)?);
    let maker = MapMaker::new(call, &key)?;
    call.strict(Type::map(key, value, nullable), move |row| {
        let (keys, values) = (row[0].list()?, row[1].list()?);
        if keys.len() != values.len() {
            let message = "The key array and value array of a map must have the same length.";
            return Err(Error::plain(crate::error::Class::Runtime, message));
        }
        maker.make(keys.iter().zip(values))
    })
}

fn from_entries(call: &mut Call) -> Result<Typed> {
    let wrong = |call: &Call| call.mismatch(0, "\"ARRAY\" of pair \"STRUCT\"");
    let (Type::Struct(fields), null_entries) = array_at(call, 0)? else { return Err(wrong(call)) };
    let [key, value] = &fields[..] else { return Err(wrong(call)) };
    let maker = MapMaker::new(call, &key.ty)?;
    let map =
        call.strict(Type::map(key.ty.clone(), value.ty.clone(), value.nullable), move |row| {
            let pairs = row[0].list()?.iter().map(|entry| entry.fields().ok()?.iter().next_tuple());
            pairs.collect::<Option<Vec<_>>>().map_or(Ok(Value::Null), |pairs| maker.make(pairs))
        });
    Ok(map?.nullable(null_entries || call.any_nullable()))
}

fn concat(call: &mut Call) -> Result<Typed> {
    if call.args.is_empty() {
        return Typed::literal(Value::Map(Vec::new()), Type::map(Type::String, Type::String, true));
    }
    if !call.args.iter().all(|arg| matches!(arg.ty, Type::Map(..))) {
        let detail = "Its inputs should all be maps.";
        return Err(call.type_error("DATATYPE_MISMATCH.MAP_CONCAT_DIFF_TYPES", detail));
    }
    let ty = call.unify(..)?;
    let maker = MapMaker::new(call, &entry_at(call, 0)?[0].ty)?;
    call.strict(ty, move |row| {
        let maps: Vec<_> = row.iter().map(Value::entries).try_collect()?;
        maker.make(maps.into_iter().flatten().map(|(key, value)| (key, value)))
    })
}

fn side(call: &Call, index: usize) -> Result<Typed> {
    call.arrays(Type::array(entry_at(call, 0)?[index].ty.clone(), true), move |args| {
        let entries = Elements::of(&args[0])?;
        entries.list(entries.columns[index].clone())
    })
}
