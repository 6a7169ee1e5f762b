//! Seeded random rows are decoded or refused, and never panic.

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::{Decimal, Encoding, RowDecoder, decimal_text, numeric};

#[test]
fn random_fields_give_a_row_or_an_error() {
    use Encoding::*;
    let numeric = |rounds| Numeric(Decimal { precision: 38, scale: 18, rounds });
    let mut encodings = vec![Bool, Int2, Int4, Int8, Float4, Float8, Text, Jsonb, Uuid, Bytea, Bit];
    encodings.extend([Date, Timestamp { ntz: true }, Time { ntz: false }, Timetz, Void]);
    encodings.extend([numeric(true), numeric(false)]);
    encodings.extend([
        Array(Box::new(Int4), 1),
        Array(Box::new(Text), 2),
        Array(Box::new(numeric(true)), 1),
    ]);
    // Counts and lengths are mostly small, so that the checks behind them are reached.
    let words: [u16; 12] = [0, 0, 0, 0, 1, 1, 2, 4, 9999, 0x7fff, 0x8000, 0xffff];
    let mut chance = StdRng::seed_from_u64(7);
    let (mut decoded, mut refused) = (0, 0);
    for encoding in encodings.iter().cycle().take(40_000) {
        let count = chance.random_range(0..16);
        let word = |_| words[chance.random_range(0..words.len())].to_be_bytes();
        let field: Vec<u8> = (0..count).flat_map(word).collect();
        let length = if chance.random_bool(0.9) { field.len() as i32 } else { chance.random() };
        let message = [&[0, 1][..], &length.to_be_bytes(), &field].concat();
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

#[test]
fn a_numeric_reads_the_same_from_text_as_from_binary() {
    let mut chance = StdRng::seed_from_u64(7);
    let mut outcomes = [0, 0];
    for _ in 0..50_000 {
        // Runs of these digits reach the carries, the halves and the limits.
        let digit = |_| char::from(b"000145999"[chance.random_range(0..9)]);
        let all: String = (0..38).map(digit).collect();
        let unscaled: i128 = all[..chance.random_range(1..=38)].parse().unwrap();
        let (places, sign) = (chance.random_range(0..42), [1, -1][chance.random_range(0..2)]);
        let mut text = format!("{unscaled:0width$}", width = places + 1);
        if places > 0 {
            text.insert(text.len() - places, '.');
        }
        if sign < 0 {
            text.insert(0, '-');
        }
        let mut binary = Vec::new();
        numeric::encode(sign * unscaled, places as i16, &mut binary);
        let precision = chance.random_range(1..=38);
        let ty = Decimal {
            precision,
            scale: chance.random_range(0..=precision),
            rounds: chance.random(),
        };
        let read = decimal_text::parse(text.as_bytes(), ty);
        assert_eq!(read, ty.decode(&binary), "{text} as {ty:?}");
        outcomes[usize::from(read.is_ok())] += 1;
    }
    assert!(outcomes.iter().all(|count| *count > 1000));
}
