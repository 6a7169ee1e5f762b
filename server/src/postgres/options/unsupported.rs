//! The parameters of libpq and pgjdbc that are refused, because to pass over them would weaken a
//! login or reach another server.

use super::address::Address;
use super::named::Named;
use super::tls::{JAVA_FACTORY, LIBPQ_FACTORY, TRUSTING_FACTORY};
use crate::error::{Error, Result};

/// Each with the values that ask for nothing more than is done anyway.
const PARAMETERS: &[(&str, &[&str])] = &[
    ("authenticationPluginClassName", &[]),
    ("gssdelegation", &["0"]),
    ("gssEncMode", &["disable", "allow", "prefer"]),
    ("hostaddr", &[]),
    ("min_protocol_version", &["3.0"]),
    ("oauth_client_id", &[]),
    ("oauth_issuer", &[]),
    ("replication", &["false"]),
    ("require_auth", &[]),
    ("requireAuth", &[]),
    ("scram_client_key", &[]),
    ("scram_server_key", &[]),
    ("servicefile", &[]),
    ("socketFactory", &[]),
    ("sslcrl", &[]),
    ("sslcrldir", &[]),
    ("sslfactory", &[LIBPQ_FACTORY, JAVA_FACTORY, TRUSTING_FACTORY]),
    ("sslhostnameverifier", &[]),
    ("sslkeylogfile", &[]),
    ("sslpasswordcallback", &[]),
];
/// A slip in one of these names would leave a connection open to anybody in between.
const NOT_TO_MISSPELL: [&str; 3] = ["sslmode", "sslrootcert", "requiressl"];

pub fn check(address: &Address, options: &Named) -> Result<()> {
    let refuse = |name: &str| Error::unsupported(format_args!("the connection option `{name}`"));
    for (name, harmless) in PARAMETERS {
        let is_harmless = |value: &str| harmless.iter().any(|h| h.eq_ignore_ascii_case(value));
        if options.text(name).is_some_and(|value| !is_harmless(value)) {
            return Err(refuse(name));
        }
    }
    // It means nothing over TCP.
    let has_socket = address.hosts.iter().any(|host| host.socket_path().is_some());
    if has_socket && options.text("requirepeer").is_some() {
        return Err(refuse("requirepeer"));
    }
    for given in options.names().filter(|name| !NOT_TO_MISSPELL.contains(name)) {
        let letters = given.replace(['_', '-', '.'], "");
        let is_near = |known: &&&str| strsim::damerau_levenshtein(&letters, known) <= 1;
        if let Some(known) = NOT_TO_MISSPELL.iter().find(is_near) {
            return Err(refuse(given).map_message(|it| format!("{it} Did you mean `{known}`?")));
        }
    }
    Ok(())
}
