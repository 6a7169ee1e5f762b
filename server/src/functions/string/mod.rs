//! Functions of strings and binary values.

pub mod cells;
mod charset;
mod decimal_format;
mod edit;
mod encoding;
mod join;
mod picture;
mod printf;
mod regex;
mod search;
mod slice;
mod url;
mod words;

pub const FUNCTIONS: &[&[super::Function]] = &[
    slice::FUNCTIONS,
    join::FUNCTIONS,
    edit::FUNCTIONS,
    search::FUNCTIONS,
    regex::FUNCTIONS,
    encoding::FUNCTIONS,
    words::FUNCTIONS,
    printf::FUNCTIONS,
    decimal_format::FUNCTIONS,
    picture::FUNCTIONS,
    url::FUNCTIONS,
];
