//! `show()`, and the HTML that notebooks display: one row that holds the printed table.

use sparkgres_proto as pb;

use crate::error::Result;
use crate::plan::frame::Frame;
use crate::plan::resolver::Resolver;
use crate::spark::show;
use crate::spark::switch::Switch;
use crate::spark::types::{Field, Type};
use crate::spark::value::Value;

impl Resolver<'_> {
    pub(super) fn show(&self, message: &pb::ShowString) -> Result<Frame> {
        let (truncate, zone) = (count(message.truncate), self.settings.zone);
        self.printed("show_string", &message.input, message.num_rows, |fields, rows, limit| {
            show::table(fields, rows, limit, truncate, message.vertical, zone)
        })
    }

    pub(super) fn html(&self, message: &pb::HtmlString) -> Result<Frame> {
        self.printed("html_string", &message.input, message.num_rows, |fields, rows, limit| {
            show::html(fields, rows, limit, count(message.truncate), self.settings.zone)
        })
    }

    fn printed(
        &self,
        name: &str,
        input: &Option<Box<pb::Relation>>,
        limit: i32,
        print: impl FnOnce(&[Field], &[Vec<Value>], usize) -> Result<String>,
    ) -> Result<Frame> {
        // One row more than is shown tells whether any are left out.
        let frame = self.input(input)?.slice(0, Some(count(limit) as i64 + 1))?;
        if frame.fields().iter().any(|field| field.ty.contains(&|ty| *ty == Type::Binary)) {
            self.settings.switches.refuse(Switch::BinaryStyle, "showing BINARY")?;
        }
        let text = print(&frame.fields(), &self.collect(frame)?, count(limit))?;
        self.rows(vec![Field::new(name, Type::String, false)], &[vec![text.into()]])
    }
}

fn count(number: i32) -> usize {
    number.max(0) as usize
}
