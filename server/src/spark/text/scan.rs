//! Finds a byte in text, eight bytes at a time. Cells and names are short, and for so few bytes
//! a call of `memchr` costs more than it saves.

const ONES: u64 = u64::MAX / 255;

/// The position of the first byte that is one of `marks`, or is below `least`, which is ASCII.
#[inline]
pub fn find_byte(bytes: &[u8], marks: [u8; 2], least: u8) -> Option<usize> {
    // The lowest bit of the result is in the first byte that is below the bound.
    let below = |word: u64, bound: u8| word.wrapping_sub(ONES * u64::from(bound)) & !word;
    let (words, rest) = bytes.as_chunks::<8>();
    for (at, word) in words.iter().enumerate() {
        let word = u64::from_le_bytes(*word);
        let is = |mark: u8| below(word ^ (ONES * u64::from(mark)), 1);
        let found = (is(marks[0]) | is(marks[1]) | below(word, least)) & ONES << 7;
        if found != 0 {
            return Some(at * 8 + found.trailing_zeros() as usize / 8);
        }
    }
    let found = rest.iter().position(|&byte| byte == marks[0] || byte == marks[1] || byte < least);
    found.map(|at| words.len() * 8 + at)
}
