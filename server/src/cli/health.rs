//! `sparkgres health`: asks a server or a worker whether it is serving.

use std::error::Error;
use std::io::{self, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use tonic::transport::{ClientTlsConfig, Endpoint};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use super::Outcome;
use crate::postgres::Verifier;

#[derive(Args)]
pub struct Flags {
    /// Where it listens, as HOST:PORT or an sc:// URL
    #[arg(env = "SPARKGRES_LISTEN", default_value = "127.0.0.1:15002")]
    address: String,

    /// Fail if there is no answer for this long
    #[arg(long, env = "SPARKGRES_HEALTH_TIMEOUT", value_name = "SECONDS", default_value = "3")]
    timeout: NonZeroU32,
}

pub fn run(flags: &Flags) -> Outcome {
    let address = reachable(&flags.address);
    let limit = Duration::from_secs(flags.timeout.get().into());
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let answer = runtime.block_on(async { tokio::time::timeout(limit, status(&address)).await });
    runtime.shutdown_background();
    match answer {
        Ok(Ok(ServingStatus::Serving)) => Ok(writeln!(io::stdout(), "SERVING")?),
        Ok(Ok(status)) => Err(format!("{address} is {}", status.as_str_name()).into()),
        Ok(Err(error)) => Err(format!("cannot reach {address}: {}", first_cause(&*error)).into()),
        Err(_) => Err(format!("{address} gave no answer in {} s", flags.timeout).into()),
    }
}

/// Drops a URL's parameters, which may hold the token, and turns "every address" into loopback.
fn reachable(text: &str) -> String {
    let text = text.strip_prefix("sc://").unwrap_or(text);
    let address = text.split(['/', ';']).next().unwrap_or(text);
    match address.parse() {
        Ok(SocketAddr::V4(any)) if any.ip().is_unspecified() => {
            SocketAddr::from((Ipv4Addr::LOCALHOST, any.port())).to_string()
        }
        Ok(SocketAddr::V6(any)) if any.ip().is_unspecified() => {
            SocketAddr::from((Ipv6Addr::LOCALHOST, any.port())).to_string()
        }
        _ => address.to_owned(),
    }
}

/// Tries without TLS and then with it, so that one probe suits every server.
async fn status(address: &str) -> Outcome<ServingStatus> {
    if let Ok(status) = check(Endpoint::from_shared(format!("http://{address}"))?).await {
        return Ok(status);
    }
    #[expect(deprecated, reason = "ring builds without CMake, and tonic already brings it")]
    let algorithms = rustls::crypto::ring::default_provider().signature_verification_algorithms;
    // The check sends no secret, and a certificate seldom names the loopback address.
    let anyone = Arc::new(Verifier { roots: None, check_name: false, algorithms });
    let endpoint = Endpoint::from_shared(format!("https://{address}"))?;
    let host = endpoint.uri().host().unwrap_or_default().trim_matches(['[', ']']);
    let tls = ClientTlsConfig::new().domain_name(host);
    check(endpoint.tls_config_with_verifier(tls, anyone)?).await
}

async fn check(endpoint: Endpoint) -> Outcome<ServingStatus> {
    let mut client = HealthClient::new(endpoint.connect().await?);
    Ok(client.check(HealthCheckRequest::default()).await?.into_inner().status())
}

fn first_cause<'a>(error: &'a (dyn Error + 'static)) -> &'a (dyn Error + 'static) {
    error.source().map_or(error, first_cause)
}
