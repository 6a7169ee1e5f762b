//! The Python package that is built into the binary, so that nothing need be installed.
//!
//! Each module travels in a variable of the environment, and is imported from memory.

use std::ffi::OsStr;
use std::process::Command;

macro_rules! files {
    ($($path:literal)*) => {
        &[$(($path, include_str!(concat!("../../../python/sparkgres/", $path, ".py")))),*]
    };
}

const BOOTSTRAP: &str = include_str!("../../../python/sparkgres/_bootstrap.py");
const FILES: &[(&str, &str)] = files![
    "__init__" "_binary" "_files" "_server" "_submit"
    "_classic/__init__" "_classic/context" "_classic/java_errors" "_classic/rdd" "_classic/session"
    "_classic/shipped" "_classic/sql_context" "_classic/unsupported"
    "_worker/__init__" "_worker/channel" "_worker/frames" "_worker/groups" "_worker/parent"
    "_worker/scalars" "_worker/serve" "_worker/sources" "_worker/tables" "_worker/task"
    "_worker/unchecked" "_worker/values"
];

/// Runs `main()` of one of the package's modules, such as `_submit`.
pub fn command(program: impl AsRef<OsStr>, module: &str) -> Command {
    let mut command = Command::new(program);
    let start = "import os; exec(os.environ.pop('SPARKGRES_BOOTSTRAP'))";
    command.args(["-c", start, module]).env("SPARKGRES_BOOTSTRAP", BOOTSTRAP);
    for (path, text) in FILES {
        // A shell script that stands in for Python passes on only the variables with plain names.
        command.env(format!("SPARKGRES_SOURCE_{}", path.replace('/', "_0_")), text);
    }
    command
}

#[cfg(test)]
mod tests {
    use itertools::Itertools;

    #[test]
    fn every_module_is_built_in() {
        let root = concat!(env!("CARGO_MANIFEST_DIR"), "/../python/sparkgres/");
        let files = glob::glob(&format!("{root}**/*.py")).unwrap().map(|path| {
            let path = path.unwrap().with_extension("").display().to_string();
            path.rsplit_once("python/sparkgres/").unwrap().1.to_owned()
        });
        let listed = super::FILES.iter().map(|(path, _)| *path).chain(["_bootstrap"]);
        assert_eq!(files.sorted().collect_vec(), listed.sorted().collect_vec());
    }
}
