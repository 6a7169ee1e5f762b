//! Batches to the bytes of a JSON, CSV or text file.

use std::io::Write;
use std::sync::Arc;

use arrow::array::RecordBatch;
use encoding_rs::{UTF_16BE, UTF_16LE};

use super::decode::Charset;
use super::lines::line_separator;
use crate::batch::size;
use crate::error::{Class, Error, Result};
use crate::files::Format;
use crate::files::write::{Encoder, Writer};
use crate::spark::record::Options;
use crate::spark::settings::Settings;
use crate::spark::types::Field;
use crate::spark::value::{RowCursor, Value};
use crate::spark::{csv, json};

#[derive(Clone, Copy)]
enum Codec {
    None,
    Gzip,
    Zstd,
}

enum Printer {
    Json(json::Printer),
    Csv(csv::Printer),
    Text,
}

pub struct TextWriter {
    printer: Printer,
    fields: Vec<Field>,
    /// What each file starts with.
    preamble: String,
    separator: String,
    charset: Charset,
    codec: Codec,
    extension: String,
}

impl TextWriter {
    pub fn new(
        format: Format,
        fields: &[Field],
        options: &Options,
        settings: &Settings,
    ) -> Result<Self> {
        let (printer, extension) = match format {
            Format::Json => (Printer::Json(json::Printer::new(options, settings)?), "json"),
            Format::Csv => {
                let extension = options.get("extension").unwrap_or("csv");
                if extension.is_empty() || !extension.chars().all(|c| c.is_ascii_alphabetic()) {
                    return Err(options.invalid("extension", "made of letters"));
                }
                (Printer::Csv(csv::Printer::new(options, settings)?), extension)
            }
            _ => (Printer::Text, "txt"),
        };
        let codec = options.get("compression").or(options.get("codec")).unwrap_or("none");
        let (codec, suffix) = match codec.to_lowercase().as_str() {
            "none" | "uncompressed" => (Codec::None, ""),
            "gzip" | "org.apache.hadoop.io.compress.gzipcodec" => (Codec::Gzip, ".gz"),
            "zstd" => (Codec::Zstd, ".zst"),
            _ => return Err(crate::files::write::no_codec(codec, "none, gzip and zstd")),
        };
        let separator = line_separator(options)?.unwrap_or("\n").to_owned();
        // The first leaves the byte order open, and the second is Python's name for a marked file.
        let encoding = options.get("encoding").unwrap_or_default().to_lowercase();
        let marked = matches!(encoding.as_str(), "utf-16" | "utf-8-sig");
        let mut preamble = String::from_iter(marked.then_some('\u{feff}'));
        if let Printer::Csv(printer) = &printer
            && options.flag("header", false)?
        {
            printer.header(fields, &mut preamble);
            preamble += &separator;
        }
        let (charset, fields) = (Charset::of(options)?.unwrap_or(Charset::UTF_8), fields.to_vec());
        let extension = format!(".{extension}{suffix}");
        Ok(Self { printer, fields, preamble, separator, charset, codec, extension })
    }

    fn print(&self, row: &[Value], text: &mut String) -> Result<()> {
        let start = text.len();
        match (&self.printer, row) {
            (Printer::Json(printer), _) => printer.record(row, &self.fields, 0, text)?,
            (Printer::Csv(printer), _) => {
                printer.record(row, &self.fields, text)?;
                if text.len() == start {
                    printer.lone_null(text);
                }
            }
            (Printer::Text, [Value::Str(line)]) => text.push_str(line),
            (Printer::Text, _) => {}
        }
        text.push_str(&self.separator);
        Ok(())
    }

    /// Each call makes a whole gzip member or zstd frame, so a file that waits holds no state.
    fn bytes(&self, text: String) -> Result<Vec<u8>> {
        let bytes = encode(text, self.charset)?;
        let compressed = match self.codec {
            Codec::None => Ok(bytes),
            Codec::Zstd => zstd::encode_all(&bytes[..], 0),
            Codec::Gzip => {
                let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
                gzip.write_all(&bytes).and_then(|()| gzip.finish())
            }
        };
        compressed.map_err(|error| Error::plain(Class::Spark, format!("Cannot compress: {error}")))
    }
}

fn encode(text: String, charset: Charset) -> Result<Vec<u8>> {
    let attempt = |text: &str| match charset {
        Charset::Latin1 => text.chars().map(|character| u8::try_from(character).ok()).collect(),
        Charset::Other(encoding) if encoding == UTF_16LE => {
            Some(text.encode_utf16().flat_map(u16::to_le_bytes).collect())
        }
        Charset::Other(encoding) if encoding == UTF_16BE => {
            Some(text.encode_utf16().flat_map(u16::to_be_bytes).collect())
        }
        Charset::Other(encoding) => {
            let (bytes, _, lost) = encoding.encode(text);
            (!lost).then(|| bytes.into_owned())
        }
    };
    if charset == Charset::UTF_8 {
        return Ok(text.into_bytes());
    }
    attempt(&text).ok_or_else(|| {
        let lost = text.chars().map(String::from).find(|one| attempt(one).is_none());
        let lost = lost.unwrap_or_default();
        Error::invalid(format!("The option `encoding` names a character set that has no {lost:?}."))
    })
}

impl Writer for TextWriter {
    fn extension(&self) -> &str {
        &self.extension
    }

    fn begin(self: Arc<Self>) -> Result<Box<dyn Encoder>> {
        Ok(Box::new(TextEncoder { preamble: Some(self.preamble.clone()), writer: self }))
    }
}

struct TextEncoder {
    writer: Arc<TextWriter>,
    /// Until it is written.
    preamble: Option<String>,
}

impl Encoder for TextEncoder {
    fn encode(&mut self, batch: &RecordBatch) -> Result<Vec<u8>> {
        let mut text = self.preamble.take().unwrap_or_default();
        let mut rows = RowCursor::new(batch.columns());
        text.reserve(size::of_all(batch.columns()));
        for row in 0..batch.num_rows() {
            self.writer.print(rows.read(row)?, &mut text)?;
        }
        self.writer.bytes(text)
    }

    fn release(&mut self, _: bool) -> Result<Vec<u8>> {
        self.preamble.take().map_or(Ok(Vec::new()), |text| self.writer.bytes(text))
    }
}
