//! Seeded random COPY data is decoded or refused, and never panics.

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::{Decimal, Encoding, RowDecoder, SIGNATURE};

#[test]
fn random_fields_give_a_row_or_an_error() {
    use Encoding::*;
    let numeric = |rounds| Numeric(Decimal { precision: 38, scale: 18, rounds });
    let mut encodings = vec![Bool, Int2, Int4, Int8, Float4, Float8, Text, Jsonb, Uuid, Bytea, Bit];
    encodings.extend([Date, Timestamp { ntz: true }, Time { ntz: false }, Timetz, Void]);
    encodings.extend([numeric(true), numeric(false)]);
    encodings.extend([Array(Box::new(Int4), 1), Array(Box::new(Text), 2)]);
    // Counts and lengths are mostly small, so that the checks behind them are reached.
    let words: [u16; 12] = [0, 0, 0, 0, 1, 1, 2, 4, 9999, 0x7fff, 0x8000, 0xffff];
    let mut chance = StdRng::seed_from_u64(7);
    let (mut decoded, mut refused) = (0, 0);
    for encoding in encodings.iter().cycle().take(40_000) {
        let count = chance.random_range(0..16);
        let word = |_| words[chance.random_range(0..words.len())].to_be_bytes();
        let field: Vec<u8> = (0..count).flat_map(word).collect();
        let length = if chance.random_bool(0.9) { field.len() as i32 } else { chance.random() };
        let message = [SIGNATURE, &[0, 1], &length.to_be_bytes(), &field].concat();
        let mut decoder = RowDecoder::new([("c", encoding)]);
        match decoder.decode([&message[..]].into_iter()).and_then(|()| decoder.finish()) {
            Ok(columns) => {
                assert_eq!(columns[0].len(), 1);
                columns[0].to_data().validate_full().unwrap();
                decoded += 1;
            }
            Err(_) => refused += 1,
        }
    }
    assert!(decoded > 0 && refused > 0);
}
