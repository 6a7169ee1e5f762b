//! `spark.read.text`: each line is a row, or with `wholetext` each file.

use std::sync::Arc;

use super::lines::Layout;
use super::rows;
use crate::batch;
use crate::error::Result;
use crate::files::listing::DataFile;
use crate::files::piece::Piece;
use crate::files::{Batches, Context, Reader, Wanted};
use crate::spark::record::Options;
use crate::spark::types::{Field, Type};

pub struct TextReader {
    layout: Layout,
    whole: bool,
}

impl TextReader {
    pub fn new(options: &Options, context: &Context) -> Result<Self> {
        Ok(Self {
            layout: Layout::new(options, context)?,
            whole: options.flag("wholetext", false)?,
        })
    }
}

impl Reader for TextReader {
    fn infer(&self, _: &[DataFile]) -> Result<Vec<Field>> {
        Ok(vec![Field::new("value", Type::String, true)])
    }

    fn read(self: Arc<Self>, piece: &Piece, wanted: &Arc<Wanted>) -> Result<Batches> {
        let mut lines = self.layout.open(piece, !self.whole)?;
        let mut whole = self.whole && piece.bytes.start == 0;
        Ok(rows::batches(wanted, move |rows| {
            let mut text = String::new();
            if std::mem::take(&mut whole) {
                while lines.extend(&mut text, batch::target_bytes())? {}
            } else {
                let Some(line) = lines.next()? else { return Ok(None) };
                text.push_str(line);
            }
            let length = text.len();
            rows.push([text.into()])?;
            Ok(Some(length))
        }))
    }
}
