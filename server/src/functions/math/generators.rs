//! The random number generators whose sequences Spark's seeds select.

use crate::functions::hash::murmur3;

#[derive(Clone)]
pub struct XorShift {
    state: u64,
    /// Normal deviates come in pairs.
    spare: Option<f64>,
}

impl XorShift {
    pub fn new(seed: i64) -> Self {
        let low = murmur3(&seed.to_be_bytes(), 0x3c07_4a61);
        let high = murmur3(&seed.to_be_bytes(), low);
        Self { state: u64::from(high) << 32 | u64::from(low), spare: None }
    }

    fn bits(&mut self, count: u32) -> u64 {
        self.state ^= self.state << 21;
        self.state ^= self.state >> 35;
        self.state ^= self.state << 4;
        self.state & ((1 << count) - 1)
    }

    pub fn int(&mut self) -> i32 {
        self.bits(32) as i32
    }

    pub fn double(&mut self) -> f64 {
        fraction(self.bits(26), self.bits(27))
    }

    /// Marsaglia's polar method.
    pub fn gaussian(&mut self) -> f64 {
        if let Some(spare) = self.spare.take() {
            return spare;
        }
        loop {
            let (x, y) = (2.0 * self.double() - 1.0, 2.0 * self.double() - 1.0);
            let square = x * x + y * y;
            if square < 1.0 && square != 0.0 {
                let factor = (-2.0 * libm::log(square) / square).sqrt();
                self.spare = Some(y * factor);
                return x * factor;
            }
        }
    }
}

const WORDS: usize = 624;

/// The Mersenne Twister MT19937, keyed with the two halves of the seed.
#[derive(Clone)]
pub struct Twister {
    words: Box<[u32; WORDS]>,
    at: usize,
}

impl Twister {
    pub fn new(seed: i64) -> Self {
        let spread = |word: u32, factor: u32| (word ^ word >> 30).wrapping_mul(factor);
        let mut words = Box::new([19_650_218; WORDS]);
        for at in 1..WORDS {
            words[at] = spread(words[at - 1], 1_812_433_253).wrapping_add(at as u32);
        }
        let key = [(seed >> 32) as u32, (seed as u32).wrapping_add(1)];
        for (step, at) in (1..WORDS).cycle().take(2 * WORDS - 1).enumerate() {
            words[at] = match step < WORDS {
                true => (words[at] ^ spread(words[at - 1], 1_664_525)).wrapping_add(key[step % 2]),
                false => (words[at] ^ spread(words[at - 1], 1_566_083_941)).wrapping_sub(at as u32),
            };
            if at == WORDS - 1 {
                words[0] = words[at];
            }
        }
        words[0] = 1 << 31;
        Self { words, at: 0 }
    }

    pub fn word(&mut self) -> u32 {
        let (at, next) = (self.at, (self.at + 1) % WORDS);
        let joined = self.words[at] & 1 << 31 | self.words[next] & u32::MAX >> 1;
        let mut word = self.words[(at + 397) % WORDS] ^ joined >> 1 ^ ((joined & 1) * 0x9908_b0df);
        (self.words[at], self.at) = (word, next);
        word ^= word >> 11;
        word ^= word << 7 & 0x9d2c_5680;
        word ^= word << 15 & 0xefc6_0000;
        word ^ word >> 18
    }

    pub fn bits_128(&mut self) -> u128 {
        (0..4).fold(0, |bits, _| bits << 32 | u128::from(self.word()))
    }
}

/// The linear congruential generator of `java.util.Random`.
#[derive(Clone)]
pub struct Congruential(u64);

impl Congruential {
    const FACTOR: u64 = 0x5_deec_e66d;

    pub fn new(seed: i64) -> Self {
        Self(seed as u64 ^ Self::FACTOR)
    }

    pub fn bits(&mut self, count: u32) -> u64 {
        self.0 = self.0.wrapping_mul(Self::FACTOR).wrapping_add(11) & ((1 << 48) - 1);
        self.0 >> (48 - count)
    }

    pub fn double(&mut self) -> f64 {
        fraction(self.bits(26), self.bits(27))
    }
}

fn fraction(high_26_bits: u64, low_27_bits: u64) -> f64 {
    (high_26_bits << 27 | low_27_bits) as f64 / (1_u64 << 53) as f64
}
