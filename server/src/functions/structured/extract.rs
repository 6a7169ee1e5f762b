//! The functions that look into JSON text without a schema. Text that is not JSON gives NULL.

use itertools::Itertools;

use super::check_text;
use crate::error::Result;
use crate::functions::string::cells::text;
use crate::functions::{self, Call, Function, MANY};
use crate::spark::json::{Document, Kind, Leniency, Node, Path, compact};
use crate::spark::typed::Typed;
use crate::spark::types::{Field, Type};
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("get_json_object", 2..=2, get_json_object),
    Function::new(functions::Kind::Generator { outer: false }, "json_tuple", 2..=MANY, json_tuple),
    Function::scalar("json_array_length", 1..=1, |call| {
        measure(call, Kind::Array, Type::Int, |array| Value::Int(array.items().count() as i64))
    }),
    Function::scalar("json_object_keys", 1..=1, |call| {
        measure(call, Kind::Object, Type::array(Type::String, true), |object| {
            Value::List(object.members().map(|(name, _)| name.into_owned().into()).collect())
        })
    }),
];

/// The value in a text, by Hive's lenient grammar.
fn parse<'a>(text: &'a str, document: &'a mut Document) -> Option<Node<'a>> {
    let hive = Leniency { single_quotes: true, control_characters: true, ..Leniency::default() };
    Some(document.parse(text, hive).ok()??.0)
}

fn inspect<T>(json: &Value, look: impl FnOnce(Node) -> Option<T>) -> Option<T> {
    let Value::Str(text) = json else { return None };
    look(parse(text, &mut Document::default())?)
}

fn get_json_object(call: &mut Call) -> Result<Typed> {
    for index in 0..2 {
        check_text(call, index)?;
        call.cast_at(index, &Type::String)?;
    }
    let fixed = call.constant(1).ok();
    let fixed = fixed.map(|path| Path::parse(path.str().ok()?));
    let result = text(call, move |row, out| {
        let own = fixed.is_none().then(|| Path::parse(row.str(1)));
        let path = fixed.as_ref().or(own.as_ref()).and_then(Option::as_ref);
        let mut document = Document::default();
        out.push_or_null(path.and_then(|it| it.find(parse(row.str(0), &mut document)?)).as_deref())
    });
    Ok(result?.nullable(true))
}

fn json_tuple(call: &mut Call) -> Result<Typed> {
    if call.args.iter().any(|arg| arg.ty != Type::String) {
        let detail = "All its arguments must be strings.";
        return Err(call.type_error("DATATYPE_MISMATCH.NON_STRING_TYPE", detail));
    }
    let fields = (0..call.args.len() - 1).map(|n| Field::new(format!("c{n}"), Type::String, true));
    call.rows(Type::array(Type::record(fields), false), |row| {
        let mut cells = vec![Value::Null; row.len() - 1];
        inspect(&row[0], |root| {
            let members = (root.kind() == Kind::Object).then(|| root.members())?;
            for (name, member) in members.filter(|(_, member)| member.kind() != Kind::Null) {
                let is_wanted =
                    |wanted: &Value| matches!(wanted, Value::Str(text) if *text == name);
                for at in row[1..].iter().positions(is_wanted) {
                    cells[at] = match member.kind() {
                        Kind::String => member.string().into_owned().into(),
                        _ => compact(member).into(),
                    };
                }
            }
            Some(())
        });
        Ok(Value::List(vec![Value::Struct(cells)]))
    })
}

fn measure(call: &mut Call, kind: Kind, ty: Type, of: fn(Node) -> Value) -> Result<Typed> {
    check_text(call, 0)?;
    let body = move |row: &[Value]| {
        Ok(inspect(&row[0], |root| (root.kind() == kind).then(|| of(root))).into())
    };
    Ok(call.strict(ty, body)?.nullable(true))
}
