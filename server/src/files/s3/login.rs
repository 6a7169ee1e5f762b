//! Where a bucket is, and who asks for it.
//!
//! The server's own identity goes only to the server's own endpoint. object_store asks the cloud's
//! metadata service whenever it is given no keys, so it always gets some, unless the operator has
//! chosen that service.

use std::sync::Arc;
use std::time::Duration;

use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key, AwsCredential};
use object_store::{ClientConfigKey, RetryConfig, StaticCredentialProvider};
use tonic::codegen::http::Uri;
use url::Url;

use super::settings::S3Settings;
use crate::access::Access;
use crate::error::{Error, Result};

const ENDPOINT_VARIABLES: [&str; 3] = ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"];
const DEFAULT_REGION: &str = "us-east-1";
const RETRIES: usize = 5;
/// For one request, which carries a few megabytes.
const TIMEOUT: &str = "5m";

/// Settings that bear on security and are not built. Those for tuning are passed over.
const REFUSED: [&str; 4] = ["acl.default", "assumed.role.arn", "encryption.context", "proxy.host"];
/// Parts of the names of Hadoop's providers that give what is found here anyway.
const USUAL_PROVIDERS: [&str; 7] = [
    "SimpleAWS",
    "TemporaryAWS",
    "EnvironmentVariable",
    "Default",
    "Instance",
    "Container",
    "WebIdentity",
];

/// Holds secrets, and so has no `Debug`.
#[derive(PartialEq)]
pub struct Login {
    bucket: String,
    endpoint: Url,
    /// The bucket's name is in the endpoint's host, and so not in the path.
    is_virtual_host: bool,
    region: String,
    identity: Identity,
    /// More of object_store's configuration.
    extras: Vec<(&'static str, String)>,
}

#[derive(PartialEq)]
enum Identity {
    Anonymous,
    Client(Keys),
    Server(Keys),
    /// The role of the server's machine or pod.
    Role,
}

#[derive(Clone, Default, PartialEq)]
struct Keys {
    id: String,
    secret: String,
    token: Option<String>,
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

impl Login {
    pub fn new(bucket: &str, settings: &S3Settings, access: &Access) -> Result<Self> {
        let get = |name| settings.get(bucket, name);
        if let Some(name) = REFUSED.into_iter().find(|name| get(name).is_some()) {
            return Err(Error::unsupported(format_args!("the setting fs.s3a.{name}")));
        }
        let region = get("endpoint.region").map(str::to_owned);
        let chosen = get("endpoint").map(|text| {
            let is_secure = settings.flag(bucket, "connection.ssl.enabled")?.unwrap_or(true);
            endpoint(text, is_secure, "fs.s3a.endpoint")
        });
        let chosen = chosen.transpose()?;
        let region = region
            .or_else(|| chosen.as_ref().and_then(region_of))
            .or_else(|| variable("AWS_REGION"))
            .or_else(|| variable("AWS_DEFAULT_REGION"))
            .unwrap_or_else(|| DEFAULT_REGION.into());
        // It may become part of a host's name.
        if !region.chars().all(|c| c.is_ascii_alphanumeric() || c == '-' || c == '_') {
            return Err(Error::invalid("The region must be a name such as eu-west-1."));
        }
        let own = own_endpoint(&region)?;
        let mut chosen = chosen.filter(|chosen| *chosen != own);

        let identity = match client_identity(bucket, settings)? {
            Some(identity) => identity,
            None if chosen.is_some() => {
                return Err(Error::invalid(
                    "fs.s3a.endpoint needs fs.s3a.access.key and fs.s3a.secret.key. The server's \
                     own credentials go only to its own endpoint.",
                ));
            }
            None => server_identity(bucket, access)?,
        };
        let mut is_virtual_host = false;
        if let Some(url) = &mut chosen {
            if let Some(domain) = url.domain()
                && settings.flag(bucket, "path.style.access")? == Some(false)
            {
                is_virtual_host = url.set_host(Some(&format!("{bucket}.{domain}"))).is_ok();
            }
            let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
            access.endpoint(host, url.port_or_known_default().unwrap_or_default())?;
        }
        let (endpoint, extras) = (chosen.unwrap_or(own), extras(bucket, settings)?);
        Ok(Self { bucket: bucket.into(), endpoint, is_virtual_host, region, identity, extras })
    }

    pub fn connect(&self) -> Result<AmazonS3> {
        let invalid = |error: object_store::Error| {
            let cause = self.hide(&error.to_string());
            Error::invalid(format!("The settings of the bucket {} are wrong: {cause}", self.bucket))
        };
        // The server's other variables, such as those for encryption, go with its identity.
        let mut builder = match &self.identity {
            Identity::Anonymous => AmazonS3Builder::new()
                .with_credentials(Keys::default().provider())
                .with_skip_signature(true),
            Identity::Client(keys) => AmazonS3Builder::new().with_credentials(keys.provider()),
            Identity::Server(keys) => AmazonS3Builder::from_env().with_credentials(keys.provider()),
            Identity::Role => AmazonS3Builder::from_env(),
        };
        for (name, value) in &self.extras {
            builder = builder.with_config(name.parse().map_err(invalid)?, value);
        }
        let retry_timeout = Duration::from_secs(600);
        builder
            .with_http_connector(super::transport::Connector)
            .with_bucket_name(&self.bucket)
            .with_region(&self.region)
            .with_config(Key::S3Endpoint, self.endpoint.as_str().trim_end_matches('/'))
            .with_virtual_hosted_style_request(self.is_virtual_host)
            .with_allow_http(self.endpoint.scheme() == "http")
            .with_config(Key::Client(ClientConfigKey::Timeout), TIMEOUT)
            .with_retry(RetryConfig { max_retries: RETRIES, retry_timeout, ..Default::default() })
            .build()
            .map_err(invalid)
    }

    /// A store may repeat a request in its error.
    pub fn hide(&self, text: &str) -> String {
        let (Identity::Client(keys) | Identity::Server(keys)) = &self.identity else {
            return text.into();
        };
        // The keys of a test store, such as `a`, would match every other word.
        let secrets = keys.all().filter(|secret| secret.len() >= 8);
        secrets.fold(text.into(), |text, secret| text.replace(secret, "***"))
    }
}

impl Keys {
    fn new(values: [Option<String>; 3], names: [&str; 2]) -> Result<Option<Self>> {
        let [first, second] = names;
        let keys = match values {
            [None, None, None] => return Ok(None),
            [Some(id), Some(secret), token] => Self { id, secret, token },
            _ => return Err(Error::invalid(format!("Both {first} and {second} must be given."))),
        };
        // They go in headers.
        if !keys.all().all(|text| text.bytes().all(|byte| (b' '..=b'~').contains(&byte))) {
            let message = format!("{first}, {second} and their token must be printable ASCII.");
            return Err(Error::invalid(message));
        }
        Ok(Some(keys))
    }

    fn all(&self) -> impl Iterator<Item = &String> {
        self.token.iter().chain([&self.secret, &self.id])
    }

    fn provider(&self) -> Arc<StaticCredentialProvider<AwsCredential>> {
        let Self { id: key_id, secret: secret_key, token } = self.clone();
        Arc::new(StaticCredentialProvider::new(AwsCredential { key_id, secret_key, token }))
    }
}

fn client_identity(bucket: &str, settings: &S3Settings) -> Result<Option<Identity>> {
    let providers = settings.get(bucket, "aws.credentials.provider").into_iter();
    let providers: Vec<_> = providers.flat_map(|list| list.split(',')).map(str::trim).collect();
    let is_anonymous = |name: &&str| name.contains("Anonymous");
    let is_usual = |name: &&str| USUAL_PROVIDERS.iter().any(|usual| name.contains(usual));
    if let Some(name) = providers.iter().find(|name| !is_anonymous(name) && !is_usual(name)) {
        return Err(Error::unsupported(format_args!("the credentials provider {name}")));
    } else if providers.first().is_some_and(is_anonymous) {
        return Ok(Some(Identity::Anonymous));
    }
    let values = ["access.key", "secret.key", "session.token"];
    let values = values.map(|name| settings.get(bucket, name).map(str::to_owned));
    let keys = Keys::new(values, ["fs.s3a.access.key", "fs.s3a.secret.key"])?;
    Ok(keys
        .map(Identity::Client)
        .or(providers.iter().any(is_anonymous).then_some(Identity::Anonymous)))
}

fn server_identity(bucket: &str, access: &Access) -> Result<Identity> {
    let [id, secret] = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"];
    match Keys::new([id, secret, "AWS_SESSION_TOKEN"].map(variable), [id, secret])? {
        Some(keys) => Ok(Identity::Server(keys)),
        None if access.uses_instance_role => Ok(Identity::Role),
        None => Err(Error::invalid(format!(
            "There are no credentials for the bucket {bucket}. Set fs.s3a.access.key and \
             fs.s3a.secret.key, or start the server with {id} and {secret} or with \
             --aws-instance-role."
        ))),
    }
}

fn own_endpoint(region: &str) -> Result<Url> {
    match ENDPOINT_VARIABLES.into_iter().find_map(|name| Some((name, variable(name)?))) {
        Some((name, text)) => endpoint(&text, true, name),
        None => {
            let country = if region.starts_with("cn-") { ".cn" } else { "" };
            endpoint(&format!("s3.{region}.amazonaws.com{country}"), true, "The region's endpoint")
        }
    }
}

fn endpoint(text: &str, is_secure: bool, name: &str) -> Result<Url> {
    let scheme = if is_secure { "https" } else { "http" };
    let url =
        Url::parse(&if text.contains("://") { text.into() } else { format!("{scheme}://{text}") });
    let is_plain = |url: &Url| {
        matches!(url.scheme(), "http" | "https")
            && !url.authority().contains('@')
            && url.query().or(url.fragment()).is_none()
            && url.as_str().len() < 2048
            && url.as_str().parse::<Uri>().is_ok()
    };
    url.ok().filter(is_plain).ok_or_else(|| {
        Error::invalid(format!("{name} must be a host, or an http(s) URL with no login or query."))
    })
}

/// The region in one of Amazon's own endpoints.
fn region_of(endpoint: &Url) -> Option<String> {
    let region = endpoint.domain()?.strip_prefix("s3.")?.strip_suffix(".amazonaws.com")?;
    Some(region.rsplit('.').next()?.into())
}

fn extras(bucket: &str, settings: &S3Settings) -> Result<Vec<(&'static str, String)>> {
    let either = |name, old| settings.get(bucket, name).or(settings.get(bucket, old));
    let mut extras = Vec::new();
    if let Some(name) = either("encryption.algorithm", "server-side-encryption-algorithm") {
        let algorithm = match name.to_uppercase().as_str() {
            "AES256" | "SSE-S3" => "AES256",
            "SSE-KMS" => "aws:kms",
            "DSSE-KMS" => "aws:kms:dsse",
            _ => {
                return Err(Error::unsupported(
                    "S3 encryption but for AES256, SSE-KMS and DSSE-KMS",
                ));
            }
        };
        extras.push(("aws_server_side_encryption", algorithm.into()));
        let key = either("encryption.key", "server-side-encryption.key");
        extras.extend(key.map(|key| ("aws_sse_kms_key_id", key.into())));
    }
    if settings.flag(bucket, "requester.pays.enabled")? == Some(true) {
        extras.push(("aws_request_payer", "true".into()));
    }
    Ok(extras)
}
