//! Data types and lists of fields.

use sparkgres_proto::DataType;
use sparkgres_proto::data_type::{self as dt, Kind};

use super::nodes::boxed;
use super::parser::Parser;
use crate::error::{Error, Result};
use crate::spark::switch::Switch;
use crate::spark::types::{DAY_TIME_FIELDS, Type, YEAR_MONTH_FIELDS};

impl Parser<'_> {
    pub fn data_type(&mut self) -> Result<DataType> {
        if self.at_nested_type() {
            return self.subtree(Self::nested_type);
        }
        if !self.peek().is_name() {
            return Err(self.expected("a data type"));
        }
        let start = self.position;
        let name = self.name()?.to_ascii_uppercase();
        if matches!(name.as_str(), "GEOMETRY" | "GEOGRAPHY") {
            return Err(Error::unsupported(format_args!("the {name} type")));
        }
        let sizes = if self.at("(") { self.enclosed_list(Self::unsigned)? } else { Vec::new() };
        let ty = match (name.as_str(), sizes.as_slice()) {
            ("VOID", []) => Type::Null,
            ("BOOLEAN", []) => Type::Boolean,
            ("TINYINT" | "BYTE", []) => Type::Byte,
            ("SMALLINT" | "SHORT", []) => Type::Short,
            ("INT" | "INTEGER", []) => Type::Int,
            ("BIGINT" | "LONG", []) => Type::Long,
            ("FLOAT" | "REAL", []) => Type::Float,
            ("DOUBLE", []) => Type::Double,
            ("DECIMAL" | "DEC" | "NUMERIC", [] | [_] | [_, _]) => {
                Type::decimal(*sizes.first().unwrap_or(&10), *sizes.get(1).unwrap_or(&0))?
            }
            ("STRING", []) => return self.collated(Type::String.to_proto()),
            ("CHAR" | "CHARACTER", &[length]) => {
                return self.collated(of(Kind::Char(dt::Char { length })));
            }
            ("VARCHAR", &[length]) => {
                return self.collated(of(Kind::VarChar(dt::VarChar { length })));
            }
            ("BINARY", []) => Type::Binary,
            ("DATE", []) => Type::Date,
            ("TIMESTAMP", []) if self.eat("WITHOUT TIME ZONE") => Type::TimestampNtz,
            ("TIMESTAMP", []) if self.eat("WITH LOCAL TIME ZONE") => Type::Timestamp,
            ("TIMESTAMP", []) if self.switches.has(Switch::NtzTimestamps) => Type::TimestampNtz,
            ("TIMESTAMP" | "TIMESTAMP_LTZ", []) => Type::Timestamp,
            ("TIMESTAMP_NTZ", []) => Type::TimestampNtz,
            ("TIME", [] | [0..=6]) => {
                self.eat("WITHOUT TIME ZONE");
                Type::Time(sizes.first().map_or(6, |digits| *digits as u8))
            }
            ("VARIANT", []) => Type::Variant,
            ("INTERVAL", []) => self.interval_fields()?.unwrap_or(Type::Interval),
            _ => return Err(self.bad_type(start, &name, sizes.is_empty())),
        };
        Ok(ty.to_proto())
    }

    fn bad_type(&self, start: usize, name: &str, lacks_size: bool) -> Error {
        let incomplete = |example| format!("The type {name} is incomplete. Write {example}.");
        let (condition, message) = match name {
            "CHAR" | "CHARACTER" | "VARCHAR" if lacks_size => {
                ("DATATYPE_MISSING_SIZE", incomplete("a length, as in VARCHAR(10)"))
            }
            "ARRAY" => ("INCOMPLETE_TYPE_DEFINITION.ARRAY", incomplete("ARRAY<INT>")),
            "MAP" => ("INCOMPLETE_TYPE_DEFINITION.MAP", incomplete("MAP<STRING, INT>")),
            "STRUCT" => ("INCOMPLETE_TYPE_DEFINITION.STRUCT", incomplete("STRUCT<a: INT>")),
            "TIME" => ("UNSUPPORTED_TIME_PRECISION", "TIME keeps 0 to 6 digits.".to_owned()),
            _ => {
                let end = self.token(self.position - 1).end();
                let written = self.source[self.token(start).start..end].to_uppercase();
                ("UNSUPPORTED_DATATYPE", format!("Unsupported data type \"{written}\"."))
            }
        };
        self.error(start, condition, &message)
    }

    fn collated(&mut self, ty: DataType) -> Result<DataType> {
        self.collation()?;
        Ok(ty)
    }

    /// Accepts `COLLATE` with the one collation that strings have anyway.
    pub fn collation(&mut self) -> Result<()> {
        match self.clause("COLLATE", Self::name)? {
            Some(name) if !name.eq_ignore_ascii_case("UTF8_BINARY") => {
                Err(Error::unsupported(format_args!("the collation {name}")))
            }
            _ => Ok(()),
        }
    }

    pub fn at_nested_type(&self) -> bool {
        self.at_one_of("ARRAY MAP STRUCT") && self.ahead(1).is_any(&["<", "<>"])
    }

    fn nested_type(&mut self) -> Result<DataType> {
        if self.eat_any(&["STRUCT <>", "STRUCT < >"]) {
            return Ok(of(Kind::Struct(dt::Struct::default())));
        }
        let name = self.advance();
        self.expect("<")?;
        let ty = if name.is("ARRAY") {
            let element_type = boxed(self.data_type()?);
            of(Kind::Array(Box::new(dt::Array { element_type, contains_null: true })))
        } else if name.is("MAP") {
            let key_type = boxed(self.data_type()?);
            self.expect(",")?;
            let value_type = boxed(self.data_type()?);
            of(Kind::Map(Box::new(dt::Map { key_type, value_type, value_contains_null: true })))
        } else {
            self.fields()?
        };
        self.expect(">")?;
        Ok(ty)
    }

    pub fn fields(&mut self) -> Result<DataType> {
        Ok(of(Kind::Struct(dt::Struct { fields: self.list(Self::field)? })))
    }

    fn field(&mut self) -> Result<dt::StructField> {
        let name = self.declared_name()?;
        self.eat(":");
        let data_type = Some(self.data_type()?);
        let nullable = !self.eat("NOT NULL");
        let comment = self.clause("COMMENT", Self::string)?;
        let metadata = comment.map(|text| serde_json::json!({ "comment": text }).to_string());
        Ok(dt::StructField { name, data_type, nullable, metadata })
    }

    /// `DAY`, `YEAR TO MONTH` and their kin.
    pub fn interval_fields(&mut self) -> Result<Option<Type>> {
        if let Some((first, last)) = self.field_range(&YEAR_MONTH_FIELDS)? {
            return Ok(Some(Type::YearMonth(first, last)));
        }
        Ok(self.field_range(&DAY_TIME_FIELDS)?.map(|(first, last)| Type::DayTime(first, last)))
    }

    fn field_range(&mut self, fields: &[&str]) -> Result<Option<(u8, u8)>> {
        let Some(first) = fields.iter().position(|field| self.eat(field)) else { return Ok(None) };
        if !self.eat("TO") {
            return Ok(Some((first as u8, first as u8)));
        }
        match fields.iter().position(|field| self.eat(field)) {
            Some(last) if last > first => Ok(Some((first as u8, last as u8))),
            _ => Err(self.error(
                self.position,
                "INVALID_INTERVAL_FORMAT.UNSUPPORTED_FROM_TO_EXPRESSION",
                "An interval runs from YEAR to MONTH, or from DAY, HOUR or MINUTE to a finer one.",
            )),
        }
    }
}

fn of(kind: Kind) -> DataType {
    DataType { kind: Some(kind) }
}
