//! Compiles the `.proto` files with protox, so that no `protoc` is needed.

use std::fmt::Write;
use std::path::Path;
use std::{env, fs};

use protox::prost_reflect::DescriptorPool;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

fn main() -> Result<()> {
    println!("cargo::rerun-if-changed=spark");
    let descriptors = protox::compile(["spark/connect/base.proto"], ["."])?;
    let pool = DescriptorPool::from_file_descriptor_set(descriptors.clone())?;
    fs::write(Path::new(&env::var("OUT_DIR")?).join("nesting.rs"), nesting_table(&pool)?)?;

    let mut config = tonic_prost_build::Config::new();
    config.enable_type_names().bytes(["."]).btree_map(["."]);
    config.compile_fds(descriptors)?;
    Ok(())
}

/// The source of `MESSAGES` in `src/nesting.rs`.
fn nesting_table(pool: &DescriptorPool) -> Result<String> {
    let mut messages: Vec<_> = pool.all_messages().collect();
    messages.sort_by(|a, b| a.full_name().cmp(b.full_name()));
    let mut table = String::new();
    for message in &messages {
        let nested = message.fields().filter_map(|field| {
            let kind = field.kind();
            Some((field.number(), messages.iter().position(|m| Some(m) == kind.as_message())?))
        });
        writeln!(table, "({:?}, &{:?}),", message.full_name(), nested.collect::<Vec<_>>())?;
    }
    Ok(format!("&[{table}]"))
}
