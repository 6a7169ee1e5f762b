//! AES in Spark's layout: the initialization vector, the ciphertext, and in GCM the tag.

use aes::cipher::block_padding::Pkcs7;
use aes::cipher::consts::{U12, U16};
use aes::cipher::{
    BlockCipherDecrypt, BlockCipherEncrypt, BlockModeDecrypt, BlockModeEncrypt, BlockSizeUser,
    KeyInit, KeyIvInit,
};
use aes::{Aes128, Aes192, Aes256};
use aes_gcm::AesGcm;
use aes_gcm::aead::{Aead, Payload};

use crate::error::{Error, Result};
use crate::functions::{Call, Function};
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("aes_encrypt", 2..=6, |call| {
        prepare(call, 6)?.strict(Type::Binary, |row| encrypt(row).map(Value::Bytes))
    }),
    Function::scalar("aes_decrypt", 2..=5, |call| {
        prepare(call, 5)?.strict(Type::Binary, |row| decrypt(row).map(Value::Bytes))
    }),
    Function::scalar("try_aes_decrypt", 2..=5, try_decrypt),
];

fn try_decrypt(call: &mut Call) -> Result<Typed> {
    Ok(prepare(call, 5)?.strict(Type::Binary, |row| Ok(decrypt(row).ok().into()))?.nullable(true))
}

fn prepare<'a, 'b>(call: &'a mut Call<'b>, count: usize) -> Result<&'a mut Call<'b>> {
    for (index, default) in (2..count).zip(["GCM", "DEFAULT", "", ""]) {
        call.default(index, default, Type::String)?;
    }
    // A type error quotes the arguments, and the name of a literal key is the key.
    let name = call.column_name();
    call.args.iter_mut().for_each(|arg| arg.name = "...".to_owned());
    call.expect(&[Type::Binary, Type::Binary, Type::String, Type::String, Type::Binary])?;
    Ok(call.named(name))
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mode {
    Ecb,
    Cbc,
    Gcm,
}

impl Mode {
    /// Errors quote neither mode nor padding: arguments in the wrong order would put a key there.
    fn of(row: &[Value], aad: &[u8]) -> Result<Self> {
        let mode = match (&*row[2].str()?.to_uppercase(), &*row[3].str()?.to_uppercase()) {
            ("ECB", "PKCS" | "DEFAULT") => Self::Ecb,
            ("CBC", "PKCS" | "DEFAULT") => Self::Cbc,
            ("GCM", "NONE" | "DEFAULT") => Self::Gcm,
            _ => {
                let message = "AES takes the mode ECB or CBC with the padding PKCS, or the mode \
                               GCM with the padding NONE.";
                return Err(Error::runtime("UNSUPPORTED_FEATURE.AES_MODE", message));
            }
        };
        if mode != Self::Gcm && !aad.is_empty() {
            let message = "Only the AES mode GCM takes additional authenticated data.";
            return Err(Error::runtime("UNSUPPORTED_FEATURE.AES_MODE_AAD", message));
        }
        Ok(mode)
    }

    fn iv_length(self) -> usize {
        match self {
            Self::Ecb => 0,
            Self::Cbc => 16,
            Self::Gcm => 12,
        }
    }
}

fn encrypt(row: &[Value]) -> Result<Vec<u8>> {
    let (mut iv, aad) = (row[4].bytes()?.to_vec(), row[5].bytes()?);
    let mode = Mode::of(row, aad)?;
    if iv.is_empty() {
        iv.resize_with(mode.iv_length(), rand::random);
    } else if mode == Mode::Ecb {
        let message = "The AES mode ECB takes no initialization vector.";
        return Err(Error::runtime("UNSUPPORTED_FEATURE.AES_MODE_IV", message));
    } else if iv.len() != mode.iv_length() {
        let (needed, given) = (mode.iv_length(), iv.len());
        let message = format!("The `iv` of this AES mode must have {needed} bytes, not {given}.");
        return Err(Error::runtime("INVALID_PARAMETER_VALUE.AES_IV_LENGTH", message));
    }
    let (key, msg) = (row[1].bytes()?, row[0].bytes()?);
    let sealed = Operation { encrypt: true, mode, key, iv: &iv, msg, aad }.run()?;
    Ok([iv, sealed].concat())
}

fn decrypt(row: &[Value]) -> Result<Vec<u8>> {
    let (input, key, aad) = (row[0].bytes()?, row[1].bytes()?, row[4].bytes()?);
    let mode = Mode::of(row, aad)?;
    let (iv, msg) = input.split_at(mode.iv_length().min(input.len()));
    Operation { encrypt: false, mode, key, iv, msg, aad }.run()
}

struct Operation<'a> {
    encrypt: bool,
    mode: Mode,
    key: &'a [u8],
    iv: &'a [u8],
    msg: &'a [u8],
    aad: &'a [u8],
}

impl Operation<'_> {
    fn run(&self) -> Result<Vec<u8>> {
        let output = match self.key.len() {
            16 => self.with::<Aes128>(),
            24 => self.with::<Aes192>(),
            32 => self.with::<Aes256>(),
            length => {
                let message = format!("An AES key must have 16, 24 or 32 bytes, not {length}.");
                return Err(Error::runtime("INVALID_PARAMETER_VALUE.AES_KEY_LENGTH", message));
            }
        };
        output.ok_or_else(|| {
            let message = "The value cannot be decrypted: it is damaged, or was encrypted with \
                           another key, mode or authenticated data.";
            Error::runtime("INVALID_PARAMETER_VALUE.AES_CRYPTO_ERROR", message)
        })
    }

    fn with<C>(&self) -> Option<Vec<u8>>
    where
        C: BlockCipherEncrypt + BlockCipherDecrypt + BlockSizeUser<BlockSize = U16> + KeyInit,
    {
        let Self { encrypt, mode, key, iv, msg, aad } = *self;
        match mode {
            Mode::Gcm => {
                let cipher = AesGcm::<C, U12>::new_from_slice(key).ok()?;
                match encrypt {
                    true => cipher.encrypt(iv.try_into().ok()?, Payload { msg, aad }).ok(),
                    false => cipher.decrypt(iv.try_into().ok()?, Payload { msg, aad }).ok(),
                }
            }
            Mode::Ecb if encrypt => Some(
                ecb::Encryptor::<C>::new_from_slice(key).ok()?.encrypt_padded_vec::<Pkcs7>(msg),
            ),
            Mode::Cbc if encrypt => {
                let cipher = cbc::Encryptor::<C>::new_from_slices(key, iv).ok()?;
                Some(cipher.encrypt_padded_vec::<Pkcs7>(msg))
            }
            // Java decrypts no blocks to no bytes, although they lack their padding.
            _ if msg.is_empty() && iv.len() == mode.iv_length() => Some(Vec::new()),
            Mode::Ecb => {
                ecb::Decryptor::<C>::new_from_slice(key).ok()?.decrypt_padded_vec::<Pkcs7>(msg).ok()
            }
            Mode::Cbc => {
                let cipher = cbc::Decryptor::<C>::new_from_slices(key, iv).ok()?;
                cipher.decrypt_padded_vec::<Pkcs7>(msg).ok()
            }
        }
    }
}
