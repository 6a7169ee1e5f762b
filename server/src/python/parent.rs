//! The process from which all others are forked. No client's code ever runs in it.
//!
//! It kills a child whose connection closes, and all of them when its own input closes, as that
//! does however the server ends.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Stdio};
use std::sync::Arc;

use parking_lot::Mutex;

use super::sources;
use crate::error::{Class, Error, Result};

/// The variables that clients' code inherits. Any other may hold a token or a password.
const INHERITED: &str = "CONDA_PREFIX CUDA_VISIBLE_DEVICES DYLD_LIBRARY_PATH HOME JAVA_HOME LANG \
                         LD_LIBRARY_PATH LOGNAME OMP_NUM_THREADS PATH PYENV_ROOT PYENV_VERSION \
                         REQUESTS_CA_BUNDLE SSL_CERT_DIR SSL_CERT_FILE TMPDIR TZ USER VIRTUAL_ENV";
const INHERITED_STARTS: [&str; 2] = ["LC_", "PYTHON"];

pub struct Python {
    program: OsString,
    is_allowed: bool,
    /// Whether the server belongs to one job, whose functions share its folder and its variables.
    pub(super) is_private: bool,
    parent: Mutex<Option<Parent>>,
}

struct Parent {
    child: Child,
    socket: PathBuf,
}

impl Python {
    pub fn new(program: OsString, is_allowed: bool, is_private: bool) -> Arc<Self> {
        Arc::new(Self { program, is_allowed, is_private, parent: Mutex::default() })
    }

    pub fn check_allowed(&self) -> Result<()> {
        let message = "This server does not run Python functions, since it is restricted or listens \
                       beyond loopback. Its operator can start it with --allow-python.";
        match self.is_allowed {
            true => Ok(()),
            false => Err(Error::new(Class::Unsupported, "UNSUPPORTED_FEATURE", message)),
        }
    }

    /// The connection to a new process. It blocks while the parent starts.
    pub(super) fn connect(&self) -> Result<UnixStream> {
        self.check_allowed()?;
        let mut parent = self.parent.lock();
        if let Some(socket) = parent.as_ref().and_then(|it| UnixStream::connect(&it.socket).ok()) {
            return Ok(socket);
        }
        // The old one ends once its input is closed.
        parent.take().map(|mut old| std::thread::spawn(move || old.child.wait()));
        let socket = &parent.insert(self.start()?).socket;
        UnixStream::connect(socket).map_err(|error| self.failure(&error.to_string()))
    }

    fn start(&self) -> Result<Parent> {
        let mut command = sources::command(&self.program, "_worker.parent");
        for (name, _) in std::env::vars_os() {
            if !self.passes_on(&name.to_string_lossy()) {
                command.env_remove(name);
            }
        }
        // Ctrl-C at a terminal is for the server.
        command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn().map_err(|error| self.failure(&error.to_string()))?;
        let mut lines =
            child.stdout.take().into_iter().flat_map(|output| BufReader::new(output).lines());
        let is_ours = |line: &io::Result<String>| {
            line.as_ref().map_or(true, |it| it.starts_with("ready ") || it.starts_with("failed "))
        };
        let line = lines.find(is_ours).and_then(Result::ok).unwrap_or_default();
        if let Some(socket) = line.strip_prefix("ready ") {
            return Ok(Parent { child, socket: socket.into() });
        }
        let _ = (child.kill(), child.wait());
        Err(self.failure(line.strip_prefix("failed ").unwrap_or("it ended at once")))
    }

    fn passes_on(&self, name: &str) -> bool {
        match self.is_private {
            true => !name.starts_with("SPARKGRES_"),
            false => {
                INHERITED.split_whitespace().any(|known| known == name)
                    || INHERITED_STARTS.iter().any(|start| name.starts_with(start))
            }
        }
    }

    fn failure(&self, cause: &str) -> Error {
        let message = format!(
            "The server cannot run Python functions with {}: {cause}. It needs the client's version \
             of Python with pyspark-client installed, which --python names.",
            self.program.display()
        );
        Error::plain(Class::Spark, message)
    }
}
