//! Building maps and taking them apart.

use std::collections::HashMap;

use itertools::Itertools;

use super::array_at;
use super::elements::Elements;
use crate::batch::room;
use crate::error::{Class, Error, Result};
use crate::functions::matching::java_regex::{JavaRegex, Patterns};
use crate::functions::{Call, Function, MANY};
use crate::spark::text::literal_name;
use crate::spark::typed::Typed;
use crate::spark::types::{Field, Type};
use crate::spark::value::{Value, canonical};
use crate::spark::zone::Zone;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("map", 0..=MANY, map),
    Function::scalar("map_from_arrays", 2..=2, from_arrays),
    Function::scalar("map_from_entries", 1..=1, from_entries),
    Function::scalar("map_concat", 0..=MANY, concat),
    Function::scalar("str_to_map", 1..=3, from_text),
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
pub fn entry_at(call: &mut Call, index: usize) -> Result<[Field; 2]> {
    if call.ty(index) == Type::Null {
        call.cast_at(index, &Type::map(Type::Null, Type::Null, true))?;
    }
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
        if key.contains(&|ty| matches!(ty, Type::Map(..) | Type::Variant)) {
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
                None => entries.push((one_zero(key), value.clone())),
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

/// A key of -0.0 is kept as 0.0.
fn one_zero(key: &Value) -> Value {
    match key {
        Value::Float(float) => canonical(*float).into(),
        other => other.clone(),
    }
}

fn map(call: &mut Call) -> Result<Typed> {
    if call.args.is_empty() {
        let ty = call.settings.empty_element_type();
        return Typed::literal(Value::Map(Vec::new()), Type::map(ty.clone(), ty, false));
    }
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
            return Err(Error::plain(Class::Runtime, message));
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
    let [key, _] = entry_at(call, 0)?;
    let maker = MapMaker::new(call, &key.ty)?;
    call.strict(ty, move |row| {
        let maps: Vec<_> = row.iter().map(Value::entries).try_collect()?;
        maker.make(maps.into_iter().flatten().map(|(key, value)| (key, value)))
    })
}

/// Both delimiters are regular expressions. A pair without the second has a NULL value.
fn from_text(call: &mut Call) -> Result<Typed> {
    call.default(1, ",", Type::String)?.default(2, ":", Type::String)?.expect(&[Type::String])?;
    let (maker, patterns) = (MapMaker::new(call, &Type::String)?, Patterns::new(call.name));
    call.strict(Type::map(Type::String, Type::String, true), move |row| {
        let (between, within) = (patterns.get(row[1].str()?)?, patterns.get(row[2].str()?)?);
        let pair = |text| {
            let mut parts = split(&within, text, 2)?.into_iter();
            Ok((Value::from(parts.next()), Value::from(parts.next())))
        };
        let pairs = split(&between, row[0].str()?, usize::MAX)?.into_iter().map(pair);
        let pairs = pairs.collect::<Result<Vec<_>>>()?;
        maker.make(pairs.iter().map(|(key, value)| (key, value)))
    })
}

/// At most `most` pieces. An empty match at the start cuts nothing off.
fn split<'a>(delimiter: &JavaRegex, text: &'a str, most: usize) -> Result<Vec<&'a str>> {
    let (mut pieces, mut from) = (Vec::new(), 0);
    for cut in delimiter.spans(text).filter_ok(|cut| cut.end > 0).take(most - 1) {
        let cut = cut?;
        pieces.push(&text[from..cut.start]);
        room::check(pieces.len() * size_of::<Value>())?;
        from = cut.end;
    }
    pieces.push(&text[from..]);
    Ok(pieces)
}

fn side(call: &mut Call, index: usize) -> Result<Typed> {
    let ty = Type::array(entry_at(call, 0)?[index].ty.clone(), true);
    call.arrays(ty, move |args| {
        let entries = Elements::of(&args[0])?;
        entries.list(entries.columns[index].clone())
    })
}
