//! `sparkgres submit`: takes spark-submit's flags, and becomes the job's Python process. Signals,
//! output and the exit status are then the job's own. `python/sparkgres/_submit.py` does the rest.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;

use clap::{Args, Parser};
use serde::Serialize;

use super::Outcome;
use crate::python;

/// Run a PySpark job on a server of its own, as spark-submit would
#[derive(Parser, Serialize)]
#[command(name = "spark-submit", version, args_override_self = true)]
#[command(after_help = "spark-submit's other flags, for jars, memory, cores and clusters, are \
                        accepted and have no effect.\n\
                        The job runs in PYSPARK_DRIVER_PYTHON, PYSPARK_PYTHON or else python3.\n\
                        The server takes its settings from variables, such as SPARKGRES_MEMORY_LIMIT.")]
pub struct Flags {
    /// Use this server rather than a private one
    #[arg(long, env = "SPARK_REMOTE", hide_env_values = true, value_name = "sc://HOST:PORT")]
    remote: Option<String>,

    /// The application's name
    #[arg(long)]
    name: Option<String>,

    /// A setting of the job's sessions; repeat the flag for more
    #[arg(long, short = 'c', value_name = "KEY=VALUE", value_parser = setting)]
    conf: Vec<(String, String)>,

    /// A file of settings; by default conf/spark-defaults.conf under SPARK_HOME, if there is one
    #[arg(long, value_name = "FILE")]
    properties_file: Option<String>,

    /// .py, .zip and .egg files that the job and its functions can import
    #[arg(long, value_name = "FILES", value_delimiter = ',')]
    py_files: Vec<String>,

    /// Files that the job and its functions find through SparkFiles.get
    #[arg(long, value_name = "FILES", value_delimiter = ',')]
    files: Vec<String>,

    /// Archives that are unpacked for them
    #[arg(long, value_name = "FILES", value_delimiter = ',')]
    archives: Vec<String>,

    #[command(flatten)]
    #[serde(flatten)]
    others: Others,

    /// The job's file, and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "JOB")]
    #[serde(skip)]
    job: Vec<OsString>,
}

/// Flags that change at most what the job reads back as a setting.
#[derive(Args, Serialize)]
struct Others {
    #[arg(long, hide = true)]
    master: Option<String>,
    #[arg(long, hide = true)]
    deploy_mode: Option<String>,
    #[arg(long, hide = true, allow_hyphen_values = true)]
    driver_java_options: Option<String>,
    #[arg(long, hide = true)]
    load_spark_defaults: bool,
    #[arg(long, hide = true, short = 'v', alias = "supervise")]
    verbose: bool,
    #[arg(long, hide = true, aliases = ["principal", "keytab"])]
    proxy_user: Option<String>,
    #[arg(long, hide = true, aliases = [
        "packages", "exclude-packages", "repositories", "class", "queue", "driver-class-path",
        "driver-library-path", "driver-memory", "driver-cores", "executor-memory", "executor-cores",
        "total-executor-cores", "num-executors",
    ])]
    #[serde(skip)]
    jars: Vec<String>,
}

fn setting(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("expected KEY=VALUE")?;
    Ok((key.to_owned(), value.to_owned()))
}

impl Flags {
    fn python(&self) -> OsString {
        let set =
            |key: &str| self.conf.iter().rfind(|it| it.0 == key).map(|it| it.1.clone().into());
        let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty());
        (set("spark.pyspark.driver.python").or_else(|| set("spark.pyspark.python")))
            .or_else(|| variable("PYSPARK_DRIVER_PYTHON").or_else(|| variable("PYSPARK_PYTHON")))
            .unwrap_or_else(|| "python3".into())
    }
}

pub fn run(flags: &Flags) -> Outcome {
    let program = flags.python();
    let error = python::command(&program, "_submit")
        .args(&flags.job)
        .env("SPARKGRES_SUBMIT", serde_json::to_string(flags)?)
        .env("SPARKGRES_BINARY", std::env::current_exe()?.canonicalize()?)
        .exec();
    let advice = "set PYSPARK_PYTHON to a Python that has PySpark";
    Err(format!("cannot run {}: {error}; {advice}", program.display()).into())
}
