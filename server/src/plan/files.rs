//! Reading and writing files.

use sparkgres_proto as pb;

use super::frame::Frame;
use super::relation::unknown_format;
use super::resolver::Resolver;
use crate::error::Result;
use crate::spark::types::Type;

impl Resolver<'_> {
    pub fn read_files(
        &self,
        format: &str,
        _: &pb::read::DataSource,
        _: Option<Type>,
    ) -> Result<Frame> {
        Err(unknown_format(format))
    }

    pub fn write_files(&self, format: &str, _: &pb::WriteOperation) -> Result<()> {
        Err(unknown_format(format))
    }
}
