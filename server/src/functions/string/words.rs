//! Functions of words: how alike they are, how they sound, and where they end.

use unicode_segmentation::UnicodeSegmentation;

use super::cells::text;
use crate::batch::room;
use crate::functions::Function;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("levenshtein", 2..=3, |call| {
        call.expect(&[Type::String, Type::String, Type::Int])?.strict(Type::Int, |row| {
            let distance = strsim::levenshtein(row[0].str()?, row[1].str()?) as i64;
            let most = row.get(2).map_or(Ok(distance), Value::int)?;
            Ok(Value::Int(if distance > most { -1 } else { distance }))
        })
    }),
    Function::scalar("soundex", 1..=1, |call| {
        text(call.expect(&[Type::String])?, |row, out| out.push(soundex(row.bytes(0))))
    }),
    Function::scalar("sentences", 1..=3, |call| {
        call.default(1, "", Type::String)?.default(2, "", Type::String)?;
        let ty = Type::array(Type::array(Type::String, false), false);
        let split = call.expect(&[Type::String])?.rows(ty, |row| {
            // Each word becomes a value of its own.
            let text = row[0].str().unwrap_or_default();
            room::check(text.split_whitespace().count() * size_of::<Value>())?;
            let sentences = |text: &str| text.split_sentence_bounds().map(words).collect();
            Ok(row[0].str().ok().map(sentences).map(Value::List).into())
        });
        Ok(split?.nullable(true))
    }),
    Function::scalar("luhn_check", 1..=1, |call| {
        let valid = call.expect(&[Type::String])?.strict(Type::Boolean, |row| {
            let weigh = |(at, c): (usize, char)| {
                let digit = u64::from(c.to_digit(10)? << (at % 2));
                Some(digit / 10 + digit % 10)
            };
            let number = row[0].str()?;
            let sum: Option<u64> = number.chars().rev().enumerate().map(weigh).sum();
            Ok((!number.is_empty() && sum.is_some_and(|sum| sum % 10 == 0)).into())
        });
        Ok(valid?.nullable(true))
    }),
];

/// A value that does not start with a letter from A to Z stays as it is.
fn soundex(word: &[u8]) -> Vec<u8> {
    // A 0 parts two equal sounds, and a 7 does not.
    const SOUNDS: &[u8; 26] = b"01230127022455012623017202";
    let sound = |letter: &u8| match letter.to_ascii_uppercase() {
        letter @ b'A'..=b'Z' => SOUNDS[usize::from(letter - b'A')],
        _ => b'0',
    };
    let Some(first) = word.first().filter(|first| first.is_ascii_alphabetic()) else {
        return word.to_vec();
    };
    let (mut code, mut last) = (vec![first.to_ascii_uppercase()], sound(first));
    for sound in word.iter().skip(1).map(sound).filter(|sound| *sound != b'7') {
        code.extend((sound != b'0' && sound != last).then_some(sound));
        last = sound;
    }
    code.resize(4, b'0');
    code
}

/// As in Java, a hyphen between two letters does not end a word.
fn words(sentence: &str) -> Value {
    let mut spans: Vec<std::ops::Range<usize>> = Vec::new();
    for (start, word) in sentence.unicode_word_indices() {
        match spans.last_mut() {
            Some(last)
                if &sentence[last.end..start] == "-"
                    && sentence[..last.end].ends_with(char::is_alphabetic)
                    && word.starts_with(char::is_alphabetic) =>
            {
                last.end = start + word.len();
            }
            _ => spans.push(start..start + word.len()),
        }
    }
    Value::List(spans.into_iter().map(|span| sentence[span].into()).collect())
}
