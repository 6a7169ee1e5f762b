//! A file's bytes as UTF-8: decompressed, without a byte-order mark, and out of its encoding. What
//! the file says of itself counts for more than its name or the options.

use std::io::{self, BufRead, BufReader, Cursor, Read, Seek};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::error::{Class, Error, Result};
use crate::files::piece::Piece;
use crate::files::s3::ObjectReader;
use crate::files::store::{Opened, Store};
use crate::spark::record::Options;

const BUFFER: usize = 64 << 10;

/// The first bytes of files that are not text, and what they are.
const SIGNATURES: &[(&[u8], &str)] = &[
    (b"PK\x03\x04", "a zip archive or an Excel workbook"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook"),
    (b"PAR1\x15", "a Parquet file"),
    (b"\xfd7zXZ\0", "compressed with xz"),
    (b"\xff\xfe\0\0", "in UTF-32"),
    (b"\0\0\xfe\xff", "in UTF-32"),
];

pub type Source = Box<dyn BufRead + Send>;

#[derive(Clone, Copy, PartialEq)]
pub enum Charset {
    /// The web's standard, which `encoding_rs` follows, takes this name for windows-1252.
    Latin1,
    Other(&'static Encoding),
}

impl Charset {
    pub const UTF_8: Self = Self::Other(UTF_8);

    pub fn of(options: &Options) -> Result<Option<Self>> {
        let Some(name) = options.get("encoding").or(options.get("charset")) else {
            return Ok(None);
        };
        let label = name.trim().to_lowercase().replace('_', "-");
        let known = |label: &str| Encoding::for_label_no_replacement(label.as_bytes());
        Ok(Some(match label.as_str() {
            "iso-8859-1" | "iso8859-1" | "latin1" | "latin-1" => Self::Latin1,
            "us-ascii" | "ascii" | "utf-8-sig" => Self::UTF_8,
            "utf-16" | "utf16" => Self::Other(UTF_16BE),
            _ => Self::Other(
                known(name)
                    .or(known(&label))
                    .ok_or_else(|| Error::unsupported(format_args!("the encoding {name}")))?,
            ),
        }))
    }
}

/// A fault in the bytes of a file, or in reading them.
pub fn unreadable(error: io::Error) -> Error {
    error.downcast().unwrap_or_else(|error| Error::plain(Class::Spark, format!("{error}.")))
}

pub fn wrong_encoding(place: &str, encoding: &'static Encoding) -> Error {
    Error::invalid(format!(
        "{place} is not valid {0}. Set the option `encoding` to the file's own, such as \
         windows-1252, ISO-8859-1 or UTF-16LE, or to {0} to read U+FFFD for the bad bytes.",
        encoding.name()
    ))
}

/// UTF-8 with U+FFFD for what is not valid. Java, unlike Rust, gives just one for a surrogate.
pub fn repair(mut bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    while let Some(chunk) = bytes.utf8_chunks().next() {
        text.push_str(chunk.valid());
        bytes = &bytes[chunk.valid().len()..];
        let invalid = match bytes {
            [] => break,
            [0xed, 0xa0..=0xbf, 0x80..=0xbf, ..] => 3,
            [0xed, 0xa0..=0xbf, ..] => 2,
            _ => chunk.invalid().len(),
        };
        text.push(char::REPLACEMENT_CHARACTER);
        bytes = &bytes[invalid..];
    }
    text
}

/// A piece's text, and where that is in the file if the file can be read from the middle.
pub fn open(
    store: &Store,
    piece: &Piece,
    charset: Option<Charset>,
    may_split: bool,
) -> Result<(Source, Option<u64>)> {
    match store.open(&piece.file)? {
        Opened::File(file) => decode(file, piece, charset, may_split),
        Opened::Object(object) => decode(ObjectReader::new(object), piece, charset, may_split),
    }
}

fn decode(
    file: impl Read + Seek + Send + 'static,
    piece: &Piece,
    charset: Option<Charset>,
    may_split: bool,
) -> Result<(Source, Option<u64>)> {
    let marks_invalid = charset.is_some();
    let mut file = BufReader::with_capacity(BUFFER, file);
    let extension = piece.file.path.extension().and_then(|text| text.to_str()).unwrap_or_default();
    let head = file.fill_buf().map_err(unreadable)?;
    let mut inflated: Box<dyn Read + Send> = match (head, extension) {
        ([0x1f, 0x8b, ..], _) => Box::new(flate2::bufread::MultiGzDecoder::new(file)),
        ([0x28, 0xb5, 0x2f, 0xfd, ..], _) => {
            Box::new(zstd::Decoder::with_buffer(file).map_err(unreadable)?)
        }
        (_, "deflate") => Box::new(flate2::bufread::ZlibDecoder::new(file)),
        (_, "bz2" | "lz4" | "snappy") => {
            return Err(Error::unsupported(format_args!(".{extension} files; use gzip or zstd")));
        }
        _ => {
            let (charset, mark) = detect(head, charset)?;
            if may_split && charset == Charset::UTF_8 {
                let start = piece.bytes.start.max(mark as u64);
                file.seek_relative(start as i64).map_err(unreadable)?;
                return Ok((Box::new(file), Some(start)));
            }
            Box::new(file)
        }
    };
    if piece.bytes.start > 0 {
        return Ok((Box::new(io::empty()), None));
    }
    let mut head = Vec::new();
    inflated.by_ref().take(8).read_to_end(&mut head).map_err(unreadable)?;
    let (charset, mark) = detect(&head, charset)?;
    let bytes = BufReader::with_capacity(BUFFER, Cursor::new(head.split_off(mark)).chain(inflated));
    let decoder = match charset {
        _ if charset == Charset::UTF_8 => return Ok((Box::new(bytes), None)),
        Charset::Latin1 => None,
        Charset::Other(encoding) => Some(encoding.new_decoder_without_bom_handling()),
    };
    let text = Transcoder { bytes: Box::new(bytes), decoder, marks_invalid, ended: false };
    Ok((Box::new(BufReader::with_capacity(BUFFER, text)), None))
}

/// The encoding of a text that begins so, and the length of its byte-order mark.
fn detect(head: &[u8], stated: Option<Charset>) -> Result<(Charset, usize)> {
    if let Some((_, what)) = SIGNATURES.iter().find(|(start, _)| head.starts_with(start)) {
        return Err(Error::invalid(format!("The file is {what}. Save it as UTF-8 text.")));
    }
    Ok(match (Encoding::for_bom(head), head) {
        (Some((encoding, mark)), _) => (Charset::Other(encoding), mark),
        (_, [1..=255, 0, 1..=255, 0, ..]) => (Charset::Other(UTF_16LE), 0),
        (_, [0, 1..=255, 0, 1..=255, ..]) => (Charset::Other(UTF_16BE), 0),
        _ => (stated.unwrap_or(Charset::UTF_8), 0),
    })
}

struct Transcoder {
    bytes: Source,
    /// `None` for Latin-1.
    decoder: Option<Decoder>,
    /// Bytes that are not valid become one that is not valid UTF-8, for the reader to replace.
    marks_invalid: bool,
    ended: bool,
}

impl Read for Transcoder {
    fn read(&mut self, text: &mut [u8]) -> io::Result<usize> {
        let mut written = 0;
        while written == 0 && !self.ended {
            let input = self.bytes.fill_buf()?;
            self.ended = input.is_empty();
            let read;
            (read, written) = match &mut self.decoder {
                None => encoding_rs::mem::convert_latin1_to_utf8_partial(input, text),
                Some(decoder) => {
                    let room = text.len().saturating_sub(1);
                    match decoder.decode_to_utf8_without_replacement(
                        input,
                        &mut text[..room],
                        self.ended,
                    ) {
                        (DecoderResult::Malformed(..), read, written) if self.marks_invalid => {
                            text[written] = 0xff;
                            (read, written + 1)
                        }
                        (DecoderResult::Malformed(..), ..) => {
                            let error = wrong_encoding("The file", decoder.encoding());
                            return Err(io::Error::other(error));
                        }
                        (_, read, written) => (read, written),
                    }
                }
            };
            self.bytes.consume(read);
        }
        Ok(written)
    }
}
