//! The flags of `sparkgres serve`.

use std::ffi::OsString;
use std::num::{NonZeroU32, NonZeroUsize};
use std::path::PathBuf;

use clap::Args;
use clap::builder::BoolishValueParser;
use tracing::level_filters::LevelFilter;

use crate::access::HostRule;
use crate::cluster::WorkerName;

const MIN_MEMORY: usize = 32 << 20;

#[derive(Args)]
#[command(after_help = "Set SPARKGRES_TOKEN to require a token: sc://HOST:PORT/;token=...\n\
                        Set SPARKGRES_WORKER_TOKEN to give workers one of their own.")]
pub struct Flags {
    /// The address to listen on; port 0 picks a free port
    #[arg(long, env = "SPARKGRES_LISTEN", value_name = "HOST:PORT")]
    #[arg(default_value = "127.0.0.1:15002")]
    pub listen: String,

    /// Serve the status page, /metrics and /health on this address
    #[arg(long, env = "SPARKGRES_HTTP_LISTEN", value_name = "HOST:PORT")]
    pub http_listen: Option<String>,

    /// A database that clients use by name; repeat the flag, or put spaces between several
    #[arg(long, env = "SPARKGRES_DATABASE", hide_env_values = true, value_name = "NAME=URL")]
    pub database: Vec<String>,

    /// A TOML file of such databases
    #[arg(long, env = "SPARKGRES_DATABASE_FILE", value_name = "FILE")]
    pub database_file: Option<PathBuf>,

    /// Serve both addresses over TLS, with this PEM certificate chain
    #[arg(long, env = "SPARKGRES_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,

    /// The certificate's PEM private key
    #[arg(long, env = "SPARKGRES_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,

    /// Listen beyond loopback even with no token
    #[arg(long, env = "SPARKGRES_ALLOW_ANONYMOUS", value_parser = BoolishValueParser::new())]
    pub allow_anonymous: bool,

    /// A database or S3 host that clients may give their own login to, a socket's folder, or *
    #[arg(long, env = "SPARKGRES_ALLOW_HOST", value_name = "HOST[:PORT]", value_delimiter = ',')]
    pub allow_host: Vec<HostRule>,

    /// A folder in which clients may read and write files, on disk or as s3://BUCKET/PREFIX
    #[arg(long, env = "SPARKGRES_ALLOW_FOLDER", value_name = "FOLDER", value_delimiter = ',')]
    pub allow_folder: Vec<PathBuf>,

    /// Run clients' Python functions even if the server is restricted or listens beyond loopback
    #[arg(long, env = "SPARKGRES_ALLOW_PYTHON", value_parser = BoolishValueParser::new())]
    pub allow_python: bool,

    /// The Python that runs them; it needs PySpark, and the clients' version of Python
    #[arg(long, env = "SPARKGRES_PYTHON", value_name = "PATH", default_value = "python3")]
    pub python: OsString,

    /// The server is one job's own, whose functions share its folder and its variables
    #[arg(long, hide = true)]
    pub private: bool,

    /// With no AWS keys, ask the cloud for the credentials of this machine's or pod's role
    #[arg(long, env = "SPARKGRES_AWS_INSTANCE_ROLE", value_parser = BoolishValueParser::new())]
    pub aws_instance_role: bool,

    /// The most connections open to one database; further queries wait their turn
    #[arg(long, env = "SPARKGRES_MAX_CONNECTIONS", value_name = "COUNT", default_value = "16")]
    pub max_connections: NonZeroUsize,

    /// The most open sessions; a further one is refused
    #[arg(long, env = "SPARKGRES_MAX_SESSIONS", value_name = "COUNT", default_value = "10000")]
    pub max_sessions: NonZeroU32,

    /// The most running queries; a further one is refused
    #[arg(long, env = "SPARKGRES_MAX_QUERIES", value_name = "COUNT", default_value = "256")]
    pub max_queries: NonZeroU32,

    /// Memory for sorts, joins, aggregates and caches, such as 4G; by default half of what there is
    #[arg(long, env = "SPARKGRES_MEMORY_LIMIT", value_name = "SIZE", value_parser = memory_size)]
    pub memory_limit: Option<usize>,

    /// The folder for what does not fit in memory; by default the system's temporary folder
    #[arg(long, env = "SPARKGRES_SPILL_DIR", value_name = "FOLDER")]
    pub spill_dir: Option<PathBuf>,

    /// Workers to run large scans, joins and aggregates on; a name stands for all its addresses
    #[arg(long, env = "SPARKGRES_WORKERS", value_name = "HOST[:PORT]", value_delimiter = ',')]
    pub workers: Vec<WorkerName>,

    /// PEM certificates that may sign the workers'; by default they must show that of --tls-cert
    #[arg(long, env = "SPARKGRES_WORKER_CA", value_name = "FILE")]
    pub worker_ca: Option<PathBuf>,

    /// Send a scan of one statement to a worker from this many estimated rows
    #[arg(long, env = "SPARKGRES_WORKER_MIN_ROWS", value_name = "COUNT", default_value = "100000")]
    pub worker_min_rows: usize,

    /// Close a session that has been idle for this long
    #[arg(long, env = "SPARKGRES_SESSION_TIMEOUT", value_name = "SECONDS")]
    #[arg(default_value = "3600")]
    pub session_timeout: NonZeroU32,

    /// Cancel a query whose client has been disconnected for this long
    #[arg(long, env = "SPARKGRES_REATTACH_TIMEOUT", value_name = "SECONDS", default_value = "300")]
    pub reattach_timeout: NonZeroU32,

    /// After SIGTERM, let running queries go on for this long
    #[arg(long, env = "SPARKGRES_DRAIN_TIMEOUT", value_name = "SECONDS", default_value = "25")]
    pub drain_timeout: u32,

    /// Stop when this process ends; it must be the server's parent
    #[arg(long, env = "SPARKGRES_PARENT_PID", value_name = "PID")]
    pub parent_pid: Option<u32>,

    /// What to log to standard error: off, error, warn, info, debug or trace
    #[arg(long, env = "SPARKGRES_LOG_LEVEL", value_name = "LEVEL", default_value = "info")]
    pub log_level: LevelFilter,
}

/// Units are powers of 1024, as in Spark, however they are spelled.
pub fn memory_size(text: &str) -> Result<usize, &'static str> {
    let text = text.to_ascii_lowercase();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = unit.strip_suffix('b').unwrap_or(unit);
    let power = ["", "k", "m", "g", "t"].iter().position(|u| *u == unit.trim_end_matches('i'));
    let bytes = number.trim().parse::<f64>().ok().filter(|number| number.is_finite()).zip(power);
    let bytes = bytes.map(|(number, power)| (number * 1024_f64.powi(power as i32)) as usize);
    bytes.filter(|bytes| *bytes >= MIN_MEMORY).ok_or("expected 32M or more, such as 512M or 4G")
}

#[cfg(test)]
mod tests {
    use super::memory_size;

    #[test]
    fn sizes_are_read_in_their_usual_spellings() {
        for text in ["1536M", "1536mb", "1536 MiB", "1536Mi", "1.5G", "1610612736"] {
            assert_eq!(memory_size(text), Ok(1536 << 20), "{text}");
        }
        for text in ["", "G", "31M", "-1G", "4X", "inf", "4GG", "4é"] {
            assert!(memory_size(text).is_err(), "{text}");
        }
    }
}
