//! Connect plan messages to DataFusion plans: the one resolver.
//!
//! A [`Job`] is one request of a [`Session`]. It hands the message to a [`resolver::Resolver`],
//! which turns each relation into a [`frame::Frame`] (`relation/`) and each expression into a
//! `Typed` (`expression/`). All of Spark's naming, coercion and checking happens there, so
//! DataFusion only optimises and runs plans whose meaning is already fixed.

mod analyze;
mod catalog;
mod command;
mod config;
mod engine;
mod execute;
mod explain;
mod expression;
mod files;
mod frame;
mod job;
mod lineage;
mod null_safe_join;
mod operator;
mod optimizer;
mod profile;
mod python;
mod relation;
mod resolver;
mod reuse;
mod session;
mod signed_zero;
mod subquery;
mod switched;
mod uploads;
mod variables;
mod write;

pub use catalog::{Bound, Effect, Named};
pub use config::Config;
pub use engine::Engine;
pub use job::{Job, Rows};
pub use profile::{Branch, Entry, Measured, Profile, Snapshot};
pub use session::Session;
pub use uploads::Uploads;
