//! `df.write`: picks the destination for a format.

use sparkgres_proto as pb;

use super::relation::postgres_format;
use super::resolver::Resolver;
use crate::error::{Error, Result};

impl Resolver<'_> {
    pub fn write(&self, message: &pb::WriteOperation) -> Result<()> {
        let name = self.format_name(message.source.as_deref());
        match postgres_format(&name) {
            Some(_) => Err(Error::unsupported("writing to PostgreSQL")),
            None => self.write_files(&name, message),
        }
    }
}
