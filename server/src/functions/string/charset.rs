//! The character sets of `encode` and `decode`.

use encoding_rs::Encoding;

use crate::error::{Class, Error, Result};
use crate::spark::switch::{Switch, Switches};

#[derive(Clone, Copy)]
pub struct Charset {
    name: &'static str,
    form: Form,
    /// Whether what cannot be converted is replaced, and so is no error.
    replaces: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Form {
    /// One byte for each code point, up to this one.
    Single(u8),
    /// One byte for each character, by a table.
    Table(&'static Encoding),
    Utf8,
    Utf16(Order),
    Utf32,
}

#[derive(Clone, Copy, PartialEq)]
enum Order {
    Big,
    Little,
    /// As a byte-order mark says, and otherwise big.
    Marked,
}

const ALL: [(&str, Form); 7] = [
    ("UTF-8", Form::Utf8),
    ("US-ASCII", Form::Single(0x7f)),
    ("ISO-8859-1", Form::Single(0xff)),
    ("UTF-16", Form::Utf16(Order::Marked)),
    ("UTF-16BE", Form::Utf16(Order::Big)),
    ("UTF-16LE", Form::Utf16(Order::Little)),
    ("UTF-32", Form::Utf32),
];

impl Charset {
    pub fn named(name: &str, switches: Switches) -> Result<Self> {
        let found = ALL.into_iter().find(|(own, _)| own.eq_ignore_ascii_case(name));
        let found = found.or_else(|| switches.has(Switch::JavaCharsets).then(|| table(name))?);
        if found.is_none() {
            switches.refuse(Switch::JavaCharsets, &format!("the charset '{name}'"))?;
        }
        let replaces = switches.has(Switch::ReplaceBadCharacters);
        found.map(|(name, form)| Self { name, form, replaces }).ok_or_else(|| {
            let known = ALL.map(|(name, _)| name).join(", ");
            let message = format!("The charset '{name}' is not one of {known}.");
            Error::new(Class::IllegalArgument, "INVALID_PARAMETER_VALUE.CHARSET", message)
        })
    }

    pub fn encode(self, text: &str) -> Result<Vec<u8>> {
        Ok(match self.form {
            Form::Single(most) => {
                let byte = |c: char| {
                    u8::try_from(c)
                        .ok()
                        .filter(|byte| *byte <= most)
                        .or(self.replaces.then_some(b'?'))
                };
                text.chars().map(byte).collect::<Option<_>>().ok_or_else(|| self.malformed())?
            }
            Form::Table(table) => {
                let byte = |c: char| {
                    let known = match *table.encode(c.encode_utf8(&mut [0; 4])).0 {
                        [byte] if character(table, byte) == Some(c) => Some(byte),
                        _ => None,
                    };
                    known.or(self.replaces.then_some(b'?'))
                };
                text.chars().map(byte).collect::<Option<_>>().ok_or_else(|| self.malformed())?
            }
            Form::Utf8 => text.into(),
            Form::Utf16(Order::Little) => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            Form::Utf16(order) => {
                let mark = (order == Order::Marked && !text.is_empty()).then_some(0xfeff);
                mark.into_iter().chain(text.encode_utf16()).flat_map(u16::to_be_bytes).collect()
            }
            Form::Utf32 => text.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
        })
    }

    pub fn decode(self, bytes: &[u8]) -> Result<String> {
        let text = match (self.form, bytes) {
            (Form::Single(most), _) => {
                self.joined(bytes.iter().map(|byte| (*byte <= most).then_some(char::from(*byte))))
            }
            (Form::Table(table), _) => {
                self.joined(bytes.iter().map(|byte| character(table, *byte)))
            }
            (Form::Utf8, _) if self.replaces => Some(String::from_utf8_lossy(bytes).into_owned()),
            (Form::Utf8, _) => String::from_utf8(bytes.into()).ok(),
            (Form::Utf16(Order::Marked), [0xff, 0xfe, rest @ ..])
            | (Form::Utf16(Order::Little), rest) => self.joined(utf16(rest, u16::from_le_bytes)),
            (Form::Utf16(Order::Marked), [0xfe, 0xff, rest @ ..]) | (Form::Utf16(_), rest) => {
                self.joined(utf16(rest, u16::from_be_bytes))
            }
            (Form::Utf32, [0xff, 0xfe, 0, 0, rest @ ..]) => {
                self.joined(utf32(rest, u32::from_le_bytes))
            }
            (Form::Utf32, [0, 0, 0xfe, 0xff, rest @ ..] | rest) => {
                self.joined(utf32(rest, u32::from_be_bytes))
            }
        };
        text.ok_or_else(|| self.malformed())
    }

    /// A `None` stands for bytes that are no character.
    fn joined(self, chars: impl Iterator<Item = Option<char>>) -> Option<String> {
        chars.map(|c| c.or(self.replaces.then_some(char::REPLACEMENT_CHARACTER))).collect()
    }

    fn malformed(self) -> Error {
        let message = format!("A value cannot be encoded or decoded as {}.", self.name);
        Error::runtime("MALFORMED_CHARACTER_CODING", message)
    }
}

/// The further charsets of Java's that have one byte for each character.
fn table(name: &str) -> Option<(&'static str, Form)> {
    // The web's labels lead some names to a near relative, so only a table's own name counts.
    let table = Encoding::for_label(name.as_bytes())?;
    let is_shared =
        ["windows-125", "ISO-8859-", "KOI8-R"].iter().any(|n| table.name().starts_with(n));
    (is_shared && table.name().eq_ignore_ascii_case(name))
        .then_some((table.name(), Form::Table(table)))
}

/// The web fills the gaps in Windows' tables with control characters, where Java has none.
fn character(table: &'static Encoding, byte: u8) -> Option<char> {
    let c = table.decode_without_bom_handling_and_without_replacement(&[byte])?.chars().next()?;
    let is_gap = byte >= 0x80 && c.is_control() && table.name().starts_with("windows");
    (!is_gap).then_some(c)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> impl Iterator<Item = Option<char>> {
    let (units, rest) = bytes.as_chunks();
    let chars = char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok);
    chars.chain(rest.first().map(|_| None))
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> impl Iterator<Item = Option<char>> {
    let (units, rest) = bytes.as_chunks();
    units.iter().copied().map(unit).map(char::from_u32).chain(rest.first().map(|_| None))
}
