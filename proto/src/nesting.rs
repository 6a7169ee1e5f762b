//! Measures an encoded message before it is decoded.
//!
//! Real plans nest far deeper than prost's fixed limit of 100, so that limit is off. Decoding
//! recurses, and this walk does not: it lets the caller refuse what would overflow the stack.

use prost::Name;
use prost::encoding::{WireType, decode_key, decode_varint};

/// The fields of a message that hold messages: each one's number, and its type in [`MESSAGES`].
type Nested = &'static [(u32, usize)];

/// Every message type, sorted by name.
static MESSAGES: &[(&str, Nested)] = include!(concat!(env!("OUT_DIR"), "/nesting.rs"));

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Levels of messages inside the outermost one.
    pub depth: usize,
    /// Messages in all. An empty one takes two bytes on the wire and hundreds in memory.
    pub messages: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Malformed,
    TooDeep,
    TooMany,
}

/// Checks that `bytes` are a well-formed `M` within the limits.
pub fn check<M: Name>(bytes: &[u8], limits: Limits) -> Result<(), Refusal> {
    let root = MESSAGES.binary_search_by_key(&&*M::full_name(), |(name, _)| name);
    let mut open = vec![(root.map_err(|_| Refusal::Malformed)?, bytes)];
    let mut count = 0;
    while let Some((message, rest)) = open.last_mut() {
        if rest.is_empty() {
            open.pop();
            continue;
        }
        let (number, contents) = next_field(rest).ok_or(Refusal::Malformed)?;
        if let Some(&(_, inner)) = MESSAGES[*message].1.iter().find(|(n, _)| *n == number) {
            count += 1;
            if open.len() > limits.depth {
                return Err(Refusal::TooDeep);
            } else if count > limits.messages {
                return Err(Refusal::TooMany);
            }
            open.push((inner, contents));
        }
    }
    Ok(())
}

/// Takes one field, and returns its number with its contents if it has a length.
fn next_field<'a>(rest: &mut &'a [u8]) -> Option<(u32, &'a [u8])> {
    let (number, wire_type) = decode_key(rest).ok()?;
    let contents = match wire_type {
        WireType::LengthDelimited => {
            let length = usize::try_from(decode_varint(rest).ok()?).ok()?;
            rest.split_off(..length)?
        }
        WireType::Varint => decode_varint(rest).ok().and(Some(&[][..]))?,
        WireType::ThirtyTwoBit => rest.split_off(..4).and(Some(&[][..]))?,
        WireType::SixtyFourBit => rest.split_off(..8).and(Some(&[][..]))?,
        // The protocol has no groups, and prost skips unknown ones by recursion.
        WireType::StartGroup | WireType::EndGroup => return None,
    };
    Some((number, contents))
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;
    use crate::{Limit, Relation, Sql, relation::RelType};

    const LIMITS: Limits = Limits { depth: 7, messages: 100 };

    fn limited(times: usize, query: &str) -> Vec<u8> {
        let relation = |rel_type| Relation { rel_type: Some(rel_type), ..Default::default() };
        let leaf = relation(RelType::Sql(Sql { query: query.into(), ..Default::default() }));
        let limit = |input, _| {
            relation(RelType::Limit(Box::new(Limit { input: Some(Box::new(input)), limit: 1 })))
        };
        (0..times).fold(leaf, limit).encode_to_vec()
    }

    #[test]
    fn the_limits_are_exact() {
        assert_eq!(check::<Relation>(&limited(3, ""), LIMITS), Ok(()));
        let shallow = Limits { depth: 6, ..LIMITS };
        assert_eq!(check::<Relation>(&limited(3, ""), shallow), Err(Refusal::TooDeep));
        let few = Limits { messages: 6, ..LIMITS };
        assert_eq!(check::<Relation>(&limited(3, ""), few), Err(Refusal::TooMany));
    }

    #[test]
    fn text_that_looks_like_nesting_is_not_counted() {
        assert_eq!(check::<Relation>(&limited(3, &"{".repeat(1000)), LIMITS), Ok(()));
    }

    #[test]
    fn groups_and_fields_that_overrun_their_message_are_malformed() {
        assert_eq!(check::<Relation>(&[b'{'; 1000], LIMITS), Err(Refusal::Malformed));
        let mut overrun = limited(1, "x");
        overrun[1] = 2;
        assert_eq!(check::<Relation>(&overrun, LIMITS), Err(Refusal::Malformed));
    }
}
