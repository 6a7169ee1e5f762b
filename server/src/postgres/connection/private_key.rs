//! A client's private key, in the forms that the manuals of libpq and pgjdbc have people make.
//!
//! pgjdbc wants DER and libpq PEM. The `pkcs8` crate opens today's encryption, PBES2. The three
//! older schemes differ in how they turn the password into a key, which is done here.

use aes::cipher::block_padding::Pkcs7;
use aes::cipher::{BlockCipherDecrypt, BlockModeDecrypt, KeyInit, KeyIvInit};
use aes::{Aes128, Aes192, Aes256};
use base64::prelude::{BASE64_STANDARD, Engine};
use des::{Des, TdesEde3};
use md5::{Digest, Md5};
use pkcs8::EncryptedPrivateKeyInfoRef;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use sha1::Sha1;

use super::certificate::Value;

const SEQUENCE_TAG: u8 = 0x30;
/// Object identifiers, under the names that `openssl pkcs8 -v1` has for them.
const PBE_MD5_DES: &[u8] = &[0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 1, 5, 3];
const PBE_SHA1_3DES: &[u8] = &[0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 1, 12, 1, 3];
const SHA1_BLOCK: usize = 64;

const NO_KEY: &str = "it holds no private key in PEM or DER";
const NO_PASSWORD: &str = "it is encrypted, so give `sslpassword`";
const WRONG_PASSWORD: &str = "`sslpassword` does not open it";
const UNKNOWN_CIPHER: &str =
    "its cipher is not supported; encrypt it anew with `openssl pkcs8 -topk8 -v2 aes256`";

type Outcome<T> = Result<T, &'static str>;

pub fn parse(file: &[u8], password: Option<&str>) -> Outcome<PrivateKeyDer<'static>> {
    let text = String::from_utf8_lossy(file);
    let password = password.ok_or(NO_PASSWORD);
    let plain = if let Some((_, rest)) = text.split_once("DEK-Info:") {
        open_traditional(rest, password?)?
    } else if let Some((_, rest)) = text.split_once("BEGIN ENCRYPTED PRIVATE KEY-----") {
        open_pkcs8(&pem_body(rest)?, password?)?
    } else if is_encrypted_der(file) {
        open_pkcs8(file, password?)?
    } else {
        let key = PrivateKeyDer::from_pem_slice(file);
        return key.or_else(|_| PrivateKeyDer::try_from(file.to_vec())).map_err(|_| NO_KEY);
    };
    PrivateKeyDer::try_from(plain).map_err(|_| WRONG_PASSWORD)
}

/// A plain key begins with its version, and an encrypted one with its algorithm.
fn is_encrypted_der(file: &[u8]) -> bool {
    let whole = Value::first(file).filter(|whole| whole.tag == SEQUENCE_TAG);
    whole.and_then(|whole| whole.parts().next()).is_some_and(|first| first.tag == SEQUENCE_TAG)
}

fn pem_body(text: &str) -> Outcome<Vec<u8>> {
    let (body, _) = text.split_once("-----END").ok_or(NO_KEY)?;
    BASE64_STANDARD.decode(body.split_whitespace().collect::<String>()).map_err(|_| NO_KEY)
}

fn open_pkcs8(der: &[u8], password: &str) -> Outcome<Vec<u8>> {
    let (algorithm, sealed) = Value::first(der).and_then(Value::pair).ok_or(NO_KEY)?;
    let (id, parameters) = algorithm.pair().ok_or(NO_KEY)?;
    if ![PBE_MD5_DES, PBE_SHA1_3DES].contains(&id.contents) {
        let key = EncryptedPrivateKeyInfoRef::try_from(der).map_err(|_| UNKNOWN_CIPHER)?;
        key.encryption_algorithm.pbes2().ok_or(UNKNOWN_CIPHER)?;
        return Ok(key.decrypt(password).map_err(|_| WRONG_PASSWORD)?.as_bytes().to_vec());
    }
    let (salt, rounds) = parameters.pair().filter(|(_, n)| n.contents.len() < 4).ok_or(NO_KEY)?;
    let rounds = rounds.contents.iter().fold(0, |sum, digit| sum << 8 | usize::from(*digit));
    if id.contents == PBE_MD5_DES {
        let derived = hashed::<Md5>(&[password.as_bytes(), salt.contents].concat(), rounds);
        let (key, iv) = derived.split_at(8);
        return decrypt::<Des>(key, iv, sealed.contents);
    }
    let derive = |purpose, length| pkcs12_key(purpose, password, salt.contents, rounds, length);
    decrypt::<TdesEde3>(&derive(1, 24), &derive(2, 8), sealed.contents)
}

/// OpenSSL's own form, from after `DEK-Info:`: a cipher's name, its IV, and the key in base64.
fn open_traditional(text: &str, password: &str) -> Outcome<Vec<u8>> {
    let (header, body) = text.split_once('\n').ok_or(NO_KEY)?;
    let (cipher, iv) = header.trim().split_once(',').ok_or(NO_KEY)?;
    let (iv, sealed) = (hex::decode(iv).map_err(|_| NO_KEY)?, pem_body(body)?);
    let seed = [password.as_bytes(), iv.get(..8).ok_or(NO_KEY)?].concat();
    let mut key = hashed::<Md5>(&seed, 1);
    key.extend(hashed::<Md5>(&[&key[..], &seed].concat(), 1));
    match cipher {
        "AES-128-CBC" => decrypt::<Aes128>(&key[..16], &iv, &sealed),
        "AES-192-CBC" => decrypt::<Aes192>(&key[..24], &iv, &sealed),
        "AES-256-CBC" => decrypt::<Aes256>(&key, &iv, &sealed),
        "DES-EDE3-CBC" => decrypt::<TdesEde3>(&key[..24], &iv, &sealed),
        _ => Err(UNKNOWN_CIPHER),
    }
}

/// RFC 7292, appendix B.2. The purpose is 1 for a key and 2 for an IV.
fn pkcs12_key(purpose: u8, password: &str, salt: &[u8], rounds: usize, length: usize) -> Vec<u8> {
    let in_blocks = |bytes: &[u8]| -> Vec<u8> {
        bytes.iter().copied().cycle().take(bytes.len().next_multiple_of(SHA1_BLOCK)).collect()
    };
    let wide: Vec<u8> = password.encode_utf16().chain([0]).flat_map(u16::to_be_bytes).collect();
    let (mut input, mut key) = ([in_blocks(salt), in_blocks(&wide)].concat(), Vec::new());
    while key.len() < length {
        let part = hashed::<Sha1>(&[&[purpose; SHA1_BLOCK][..], &input].concat(), rounds);
        let addend = in_blocks(&part);
        for block in input.chunks_mut(SHA1_BLOCK) {
            let mut carry = 1_u8;
            for (byte, added) in block.iter_mut().zip(&addend).rev() {
                [carry, *byte] =
                    (u16::from(*byte) + u16::from(*added) + u16::from(carry)).to_be_bytes();
            }
        }
        key.extend(part);
    }
    key.truncate(length);
    key
}

fn hashed<D: Digest>(input: &[u8], rounds: usize) -> Vec<u8> {
    (1..rounds).fold(D::digest(input), |digest, _| D::digest(digest)).to_vec()
}

fn decrypt<C: BlockCipherDecrypt + KeyInit>(
    key: &[u8],
    iv: &[u8],
    sealed: &[u8],
) -> Outcome<Vec<u8>> {
    let cipher = cbc::Decryptor::<C>::new_from_slices(key, iv).map_err(|_| NO_KEY)?;
    cipher.decrypt_padded_vec::<Pkcs7>(sealed).map_err(|_| WRONG_PASSWORD)
}
