//! Keeps the manual's list of functions equal to the code's.

use itertools::Itertools;

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/functions.md");
const OPENING: &str = "\
# Functions

These names work in SQL text, in `expr()` and through `pyspark.sql.functions`. Any other raises
`UNRESOLVED_ROUTINE`. This page is generated: `UPDATE_MANUAL=1 cargo test manual` rewrites it.

Where they differ from Spark's:

- Regular expressions are Java's. These are refused by name: a lookbehind whose length varies, a
  backreference that ignores case or precedes the end of its group, and Unicode blocks. A pattern
  that backtracks a million times on one value is an error.
- The `xpath` functions refuse a document with a DTD or an undeclared prefix, and a path with a
  prefix, a variable, the `namespace` axis, `id`, `lang` or `namespace-uri`. A CDATA section is one
  text node with the text around it.
- `from_xml` takes no `rowValidationXSDPath`, and no array directly inside an array or a map. A float
  with text after it, such as `12kg`, is malformed.
- Sketches have Apache DataSketches' binary forms, so Spark reads ours and we read Spark's. The
  bytes need not be equal, a Theta sketch's `lgNomEntries` is at least 5, and
  `kll_sketch_to_string` words its summary differently.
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
