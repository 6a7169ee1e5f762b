//! What a set of options would make the server touch, for those who must allow it first.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::Format;
use super::named::Named;
use super::{Host, Roots, login};
use crate::error::Result;

pub struct Reach {
    pub hosts: Vec<Host>,
    /// The files that the options name.
    pub files: Vec<PathBuf>,
    /// Whether the login brings no secret, so that only who the server is could get it in.
    pub uses_server_identity: bool,
}

pub fn reach(format: Format, options: &BTreeMap<String, String>) -> Result<Reach> {
    let login = login(format, &mut Named::new(options))?;
    let (hosts, mut files) = (login.address.hosts.clone(), Vec::new());
    if let Some(Roots::File(path)) = &login.tls.roots {
        files.push(path.clone());
    }
    files.extend(login.tls.identity.clone().into_iter().flat_map(|it| [it.certificate, it.key]));
    files.extend(login.keytab.iter().map(|keytab| keytab.file.clone()));
    Ok(Reach { hosts, files, uses_server_identity: login.uses_server_identity() })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const PIECES: &str = "// / : @ ? & = , [ ] % %2F %00 %ff + é ::1 db 5432 0 99999 host= port= \
        user= sslmode= keytab= principal= connectTimeout= targetServerType= /.s.PGSQL. \
        &socketFactory=org.newsclub.net.unix.AFUNIXSocketFactory$FactoryArg &socketFactoryArg=/";

    fn of_url(url: &str) -> Result<Reach> {
        reach(Format::Jdbc, &[("url".into(), url.into()), ("user".into(), "ada".into())].into())
    }

    #[test]
    fn every_host_and_file_of_a_url_is_found() {
        let url = "postgresql://unused/x?host=A,/run&port=1,2&sslrootcert=r&sslcert=c&sslkey=k\
                   &keytab=t&principal=p&sslmode=require";
        let reach = of_url(url).unwrap();
        assert_eq!(reach.hosts, [Host::new("a", 1), Host::new("/run", 2)]);
        assert_eq!(reach.files, ["r", "c", "k", "t"].map(PathBuf::from));
        assert!(!reach.uses_server_identity);
        assert!(of_url("postgresql://a/x").unwrap().uses_server_identity);
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 3000,
            rng_seed: RngSeed::Fixed(7),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn any_url_has_a_destination_or_fails_without_its_password(
            pieces in prop::collection::vec(
                prop::sample::select(PIECES.split(' ').collect::<Vec<_>>()),
                0..12,
            )
        ) {
            match of_url(&format!("jdbc:postgresql:{}&password=hunter2", pieces.concat())) {
                Ok(reach) => prop_assert!(!reach.hosts.is_empty()),
                Err(error) => prop_assert!(!error.to_string().contains("hunter2")),
            }
        }
    }
}
