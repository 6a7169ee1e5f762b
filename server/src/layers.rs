//! Tests that imports point one way.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use regex::Regex;

/// Each module may use those before it.
const TOP_LEVEL: &str = "serialization error meter threads listener budget batch memory spark sql \
                         functions python postgres access files cluster plan monitor connect \
                         flight cli";
const POSTGRES: &str = "gauge spool sql codec wall_clock options connection pool scope catalog \
                        scan pushdown write listing";

fn sources(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => Vec::from_iter(path.extension().filter(|it| *it == "rs").map(|_| path.into())),
    }
}

/// The paths that a file names, each from the top of the crate. A group counts as one path for each
/// of its first words.
fn imports(module: &[&str], text: &str) -> Vec<Vec<String>> {
    static PATH: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"(crate::|(?:super::)+)((?:\w+::)*)(\w+|\{[^;]*\};)").unwrap()
    });
    static MEMBER: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"[{,]\s*(\w+)").unwrap());
    let code = text.split("\nmod tests {").next().unwrap();
    let mut found = Vec::new();
    for parts in PATH.captures_iter(code) {
        let kept = match parts[1].matches("super").count() {
            0 => 0,
            up => module.len().saturating_sub(up),
        };
        let start = module[..kept].iter().copied().chain(parts[2].split_terminator("::"));
        let end = format!(",{}", &parts[3]);
        for last in MEMBER.captures_iter(&end) {
            found.push(start.clone().map(String::from).chain([last[1].to_owned()]).collect());
        }
    }
    found
}

/// What breaks the order among the modules in `parent`, which is a path such as `["postgres"]`.
fn upward_imports(parent: &[&str], order: &str) -> Vec<String> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let rank = |name: &str| order.split_whitespace().position(|own| own == name);
    let mut faults = Vec::new();
    for file in sources(&root.join(parent.join("/"))) {
        let name = file.strip_prefix(&root).unwrap().with_extension("");
        let module: Vec<_> =
            name.iter().filter_map(|it| it.to_str()).filter(|it| *it != "mod").collect();
        let Some(own) = module.get(parent.len()).filter(|it| !["main", "layers"].contains(it))
        else {
            continue;
        };
        let own = rank(own).unwrap_or_else(|| panic!("`{own}` has no place in the order"));
        for import in imports(&module, &fs::read_to_string(&file).unwrap()) {
            let inside = import.iter().zip(parent).all(|(one, other)| one == other);
            if inside && import.get(parent.len()).and_then(|it| rank(it)) > Some(own) {
                faults.push(format!("{} uses {}", name.display(), import.join("::")));
            }
        }
    }
    faults
}

#[test]
fn top_level_modules_import_one_way() {
    assert_eq!(upward_imports(&[], TOP_LEVEL), [""; 0]);
}

#[test]
fn the_modules_of_postgres_import_one_way() {
    assert_eq!(upward_imports(&["postgres"], POSTGRES), [""; 0]);
}

#[test]
fn a_wrong_order_is_noticed() {
    let swapped = TOP_LEVEL.replace("spark sql", "sql spark");
    assert!(
        upward_imports(&[], &swapped).iter().any(|fault| fault.starts_with("sql/mod uses spark"))
    );
}
