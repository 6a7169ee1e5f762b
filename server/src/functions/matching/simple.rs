//! The patterns that need no engine: plain text, one character of a class, or a run of them. Most
//! patterns that split or clean a string are such, and they match every few bytes.

use std::ops::Range;

use memchr::memmem::Finder;
use regex_syntax::hir::{Class, Hir, HirKind};

use crate::spark::text::find_byte;

pub enum Simple {
    Byte(u8),
    Text(Box<Finder<'static>>),
    /// Which bytes belong. The class has all characters beyond ASCII, or none.
    Class {
        members: Box<[bool; 256]>,
        repeats: bool,
    },
}

impl Simple {
    /// `pattern` is in the syntax of the `regex` crate.
    pub fn new(pattern: &str) -> Option<Self> {
        let parsed = regex_syntax::parse(pattern).ok()?;
        match parsed.kind() {
            HirKind::Literal(text) if text.0.len() == 1 => Some(Self::Byte(text.0[0])),
            HirKind::Literal(text) => Some(Self::Text(Box::new(Finder::new(&text.0).into_owned()))),
            HirKind::Repetition(run) if run.min == 1 && run.max.is_none() && run.greedy => {
                Some(Self::Class { members: members(&run.sub)?, repeats: true })
            }
            _ => Some(Self::Class { members: members(&parsed)?, repeats: false }),
        }
    }

    /// The first match from a position on. It is never empty.
    #[inline]
    pub fn find(&self, text: &str, from: usize) -> Option<Range<usize>> {
        let rest = text.as_bytes().get(from..)?;
        match self {
            Self::Byte(byte) => find_byte(rest, [*byte; 2], 0).map(|at| from + at..from + at + 1),
            Self::Text(finder) => {
                let start = from + finder.find(rest)?;
                Some(start..start + finder.needle().len())
            }
            Self::Class { members, repeats } => {
                let belongs = |byte: &u8| members[usize::from(*byte)];
                let start = from + rest.iter().position(belongs)?;
                let run = || text.as_bytes()[start..].iter().take_while(|it| belongs(it)).count();
                Some(
                    start..if *repeats {
                        start + run()
                    } else {
                        text.ceil_char_boundary(start + 1)
                    },
                )
            }
        }
    }
}

fn members(pattern: &Hir) -> Option<Box<[bool; 256]>> {
    let mut members = Box::new([false; 256]);
    match pattern.kind() {
        HirKind::Literal(text) if text.0.len() == 1 => members[usize::from(text.0[0])] = true,
        HirKind::Class(Class::Unicode(class)) => {
            for range in class.ranges() {
                let last = match range.end() {
                    last if last.is_ascii() => last as usize,
                    char::MAX if range.start() <= '\u{80}' => 255,
                    _ => return None,
                };
                members[range.start() as usize..=last].fill(true);
            }
        }
        _ => return None,
    }
    Some(members)
}
