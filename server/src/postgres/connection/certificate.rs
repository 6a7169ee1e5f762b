//! The few fields of an X.509 certificate that webpki does not give out, read from its DER.

use chrono::NaiveDateTime;
use rustls::CertificateError;
use rustls::pki_types::{SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer, UnixTime};
use sha2::{Digest, Sha224, Sha256, Sha384, Sha512};

const VERSION_TAG: u8 = 0xa0;
const EXTENSIONS_TAG: u8 = 0xa3;
const COMMON_NAME: &[u8] = &[0x55, 4, 3];
const ALTERNATIVE_NAMES: &[u8] = &[0x55, 29, 17];
const NAME_CONSTRAINTS: &[u8] = &[0x55, 29, 30];
/// Prefixes of object identifiers: PKCS #1, ECDSA's signatures, and NIST's hashes.
const RSA: &[u8] = &[0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 1, 1];
const ECDSA: &[u8] = &[0x2a, 0x86, 0x48, 0xce, 0x3d, 4];
const HASHES: &[u8] = &[0x60, 0x86, 0x48, 1, 0x65, 3, 4, 2];

/// One DER value.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    pub tag: u8,
    encoded: &'a [u8],
    pub contents: &'a [u8],
}

impl<'a> Value<'a> {
    pub fn first(input: &'a [u8]) -> Option<Self> {
        let (&[tag, short], rest) = input.split_first_chunk()?;
        let (length, digits) = match short {
            ..=0x7f => (usize::from(short), 0),
            0x81..=0x83 => {
                let digits = rest.get(..usize::from(short & 3))?;
                (digits.iter().fold(0, |sum, digit| sum << 8 | usize::from(*digit)), digits.len())
            }
            _ => return None,
        };
        let encoded = input.get(..2 + digits + length)?;
        Some(Self { tag, encoded, contents: encoded.get(2 + digits..)? })
    }

    pub fn parts(self) -> impl Iterator<Item = Self> {
        let mut rest = self.contents;
        std::iter::from_fn(move || {
            let part = Self::first(rest)?;
            rest = rest.get(part.encoded.len()..)?;
            Some(part)
        })
    }

    pub fn pair(self) -> Option<(Self, Self)> {
        let mut parts = self.parts();
        parts.next().zip(parts.next())
    }

    /// The bytes of a BIT STRING.
    fn bits(self) -> Option<&'a [u8]> {
        self.contents.strip_prefix(&[0])
    }
}

pub struct Certificate<'a> {
    whole: Value<'a>,
    signed: Value<'a>,
    algorithm: Value<'a>,
    signature: &'a [u8],
    version: Option<Value<'a>>,
    issuer: Value<'a>,
    validity: Value<'a>,
    subject: Value<'a>,
    key: Value<'a>,
    extensions: Option<Value<'a>>,
}

impl<'a> Certificate<'a> {
    pub fn parse(der: &'a [u8]) -> Option<Self> {
        let whole = Value::first(der)?;
        let (signed, algorithm) = whole.pair()?;
        let mut fields = signed.parts().peekable();
        Some(Self {
            whole,
            signed,
            algorithm,
            signature: whole.parts().nth(2)?.bits()?,
            version: fields.next_if(|field| field.tag == VERSION_TAG),
            issuer: fields.nth(2)?,
            validity: fields.next()?,
            subject: fields.next()?,
            key: fields.next()?,
            extensions: fields.find(|f| f.tag == EXTENSIONS_TAG).and_then(|f| f.parts().next()),
        })
    }

    pub fn is_version_1(&self) -> bool {
        self.version.is_none() && self.extensions.is_none()
    }

    pub fn lists_names(&self) -> bool {
        self.has_extension(ALTERNATIVE_NAMES)
    }

    pub fn constrains_names(&self) -> bool {
        self.has_extension(NAME_CONSTRAINTS)
    }

    pub fn common_name(&self) -> Option<&'a str> {
        let mut attributes = self.subject.parts().flat_map(Value::parts).filter_map(Value::pair);
        let (_, name) = attributes.find(|(id, _)| id.contents == COMMON_NAME)?;
        std::str::from_utf8(name.contents).ok()
    }

    pub fn public_key_info(&self) -> SubjectPublicKeyInfoDer<'a> {
        self.key.encoded.into()
    }

    pub fn check_dates(&self, now: UnixTime) -> Result<(), CertificateError> {
        let seconds = |time: Value<'_>| {
            let text = std::str::from_utf8(time.contents).ok()?;
            // A year of two digits lies from 1950 to 2049.
            let century = if text.len() > 13 {
                ""
            } else if text < "50" {
                "20"
            } else {
                "19"
            };
            let time = NaiveDateTime::parse_from_str(&format!("{century}{text}"), "%Y%m%d%H%M%SZ");
            Some(u64::try_from(time.ok()?.and_utc().timestamp()).unwrap_or(0))
        };
        match self.validity.pair().and_then(|(from, until)| seconds(from).zip(seconds(until))) {
            None => Err(CertificateError::BadEncoding),
            Some((from, _)) if now.as_secs() < from => Err(CertificateError::NotValidYet),
            Some((_, until)) if now.as_secs() > until => Err(CertificateError::Expired),
            Some(_) => Ok(()),
        }
    }

    pub fn is_signed_by(
        &self,
        issuer: &Certificate<'_>,
        algorithms: &[&'static dyn SignatureVerificationAlgorithm],
    ) -> bool {
        let named = algorithms.iter().copied();
        let named = named.filter(|one| one.signature_alg_id().as_ref() == self.algorithm.contents);
        self.issuer.contents == issuer.subject.contents
            && issuer.verifies(named, self.signed.encoded, self.signature)
    }

    /// Whether its key made the signature, with one of these algorithms.
    pub fn verifies(
        &self,
        algorithms: impl Iterator<Item = &'static dyn SignatureVerificationAlgorithm>,
        message: &[u8],
        signature: &[u8],
    ) -> bool {
        let key = self.key.pair().and_then(|(kind, key)| Some((kind.contents, key.bits()?)));
        let Some((kind, key)) = key else { return false };
        algorithms
            .filter(|one| one.public_key_alg_id().as_ref() == kind)
            .any(|one| one.verify_signature(key, message, signature).is_ok())
    }

    /// `tls-server-end-point` of RFC 5929: its hash by its signature's function, with SHA-256 in
    /// place of MD5 and SHA-1.
    pub fn channel_binding(&self) -> Option<Vec<u8>> {
        let id = self.algorithm.parts().next()?.contents;
        let pss_hash = || {
            let hash = self.algorithm.pair()?.1.parts().next()?.parts().next()?.parts().next()?;
            hash.contents.strip_prefix(HASHES)
        };
        let der = self.whole.encoded;
        Some(match (id.strip_prefix(RSA), id.strip_prefix(ECDSA), pss_hash()) {
            (Some([4 | 5 | 11]), ..) | (_, Some([1] | [3, 2]), _) | (.., Some([1])) => {
                Sha256::digest(der).to_vec()
            }
            (Some([12]), ..) | (_, Some([3, 3]), _) | (.., Some([2])) => {
                Sha384::digest(der).to_vec()
            }
            (Some([13]), ..) | (_, Some([3, 4]), _) | (.., Some([3])) => {
                Sha512::digest(der).to_vec()
            }
            (Some([14]), ..) | (_, Some([3, 1]), _) => Sha224::digest(der).to_vec(),
            _ => return None,
        })
    }

    fn has_extension(&self, id: &[u8]) -> bool {
        let extensions = self.extensions.into_iter().flat_map(Value::parts);
        extensions.filter_map(Value::pair).any(|(found, _)| found.contents == id)
    }
}
