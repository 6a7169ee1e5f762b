//! The secret that the server and its clients share.

use base64::prelude::{BASE64_STANDARD, Engine};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use tonic::codegen::http::{HeaderMap, header};

const VARIABLE: &str = "SPARKGRES_TOKEN";

/// Only its digest is kept, so that the time of a comparison tells nothing, not even a length.
#[derive(Clone, Copy, PartialEq)]
pub struct Token([u8; 32]);

impl Token {
    /// There is no flag for it, since any user of the machine can read a command line.
    pub fn from_environment() -> Result<Option<Self>, String> {
        Self::from_variable(VARIABLE)
    }

    pub fn from_variable(name: &str) -> Result<Option<Self>, String> {
        let Some(value) = std::env::var_os(name) else { return Ok(None) };
        let token = value.as_encoded_bytes().trim_ascii();
        if token.is_empty() || !token.iter().all(u8::is_ascii_graphic) {
            return Err(format!("{name} must be printable ASCII, not empty, with no space"));
        }
        Ok(Some(Self(Sha256::digest(token).into())))
    }

    /// Takes it as a bearer token, or as the password that a browser asks its user for.
    pub fn admits(&self, headers: &HeaderMap) -> bool {
        let offered = || {
            let (scheme, value) =
                headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
            match scheme.to_ascii_lowercase().as_str() {
                "bearer" => Some(value.trim().to_owned()),
                "basic" => {
                    let login =
                        String::from_utf8(BASE64_STANDARD.decode(value.trim()).ok()?).ok()?;
                    Some(login.split_once(':')?.1.to_owned())
                }
                _ => None,
            }
        };
        offered().is_some_and(|offered| self.is(&offered))
    }

    pub fn is(&self, offered: &str) -> bool {
        Sha256::digest(offered)[..].ct_eq(&self.0).into()
    }

    /// A proof that a text comes from a server with this token, which it does not give away.
    pub fn sign(&self, text: &str) -> String {
        hex::encode(
            Sha256::new().chain_update(Sha256::digest(text)).chain_update(self.0).finalize(),
        )
    }

    pub fn has_signed(&self, text: &str, proof: &str) -> bool {
        self.sign(text).as_bytes().ct_eq(proof.as_bytes()).into()
    }
}
