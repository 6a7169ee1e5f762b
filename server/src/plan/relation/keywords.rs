//! `sql_keywords()`

use crate::error::{Error, Result};
use crate::plan::frame::Frame;
use crate::plan::resolver::Resolver;
use crate::spark::switch::Switch;
use crate::spark::types::{Field, Type};
use crate::spark::value::Value;
use crate::sql::{KEYWORDS, RESERVED};

impl Resolver<'_> {
    pub(super) fn keywords(&self, arguments: usize) -> Result<Frame> {
        if arguments > 0 {
            let message = "`sql_keywords` takes no arguments.";
            return Err(Error::analysis("WRONG_NUM_ARGS.WITHOUT_SUGGESTION", message));
        }
        let fields = [("keyword", Type::String), ("reserved", Type::Boolean)];
        let enforces = self.settings.ansi && self.settings.switches.has(Switch::ReservedKeywords);
        let is_reserved = |word| enforces && RESERVED.split(' ').any(|own| own == word);
        let row =
            |word: &'static str| vec![Value::Str(word.into()), Value::Bool(is_reserved(word))];
        let rows: Vec<_> = KEYWORDS.split(' ').map(row).collect();
        self.rows(fields.map(|(name, ty)| Field::new(name, ty, true)).into(), &rows)
    }
}
