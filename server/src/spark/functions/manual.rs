//! Keeps the manual's list of functions equal to the code's.

use itertools::Itertools;

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/functions.md");
const OPENING: &str = "\
# Functions

These names work in SQL text, in `expr()` and through `pyspark.sql.functions`. Any other raises
`UNRESOLVED_ROUTINE`. This page is generated: `UPDATE_MANUAL=1 cargo test manual` rewrites it.
";

fn page() -> String {
    let mut page = OPENING.to_owned();
    for (family, functions) in &super::all().chunk_by(|(family, ..)| *family) {
        let mut line = String::new();
        page += &format!("\n## {family}\n\n");
        for name in functions.map(|(_, name, _)| name).sorted() {
            if line.len() + name.len() > 96 {
                page += &format!("{}\n", std::mem::take(&mut line).trim_end());
            }
            line += &format!("`{name}` ");
        }
        page += &format!("{}\n", line.trim_end());
    }
    page
}

#[test]
fn the_manual_lists_every_function() {
    if std::env::var_os("UPDATE_MANUAL").is_some() {
        std::fs::write(PAGE, page()).unwrap();
    }
    let written = std::fs::read_to_string(PAGE).unwrap();
    assert!(written == page(), "Run `UPDATE_MANUAL=1 cargo test manual`.");
}
