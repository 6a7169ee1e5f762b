//! Prepared statements. A handle holds the text and the parameters, so binding makes a new one.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use arrow::datatypes::{DataType, Field, Schema};
use arrow_flight::FlightData;
use arrow_flight::decode::FlightRecordBatchStream;
use arrow_flight::sql::ActionCreatePreparedStatementResult;
use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use prost::Message;
use tonic::Status;

use super::client::Client;
use super::rows::schema_bytes;
use super::status::malformed;
use super::{stash, statement};
use crate::connect::MAX_REQUEST_BYTES;
use crate::error::{Error, Result};
use crate::plan::Bound;
use crate::sql::count_markers;

#[derive(Message)]
pub struct Prepared {
    #[prost(string, tag = "1")]
    text: String,
    /// [`Parameters`], or their key in the stash.
    #[prost(bytes = "bytes", tag = "3")]
    parameters: Bytes,
}

#[derive(Message)]
struct Parameters {
    /// As the client sent them.
    #[prost(message, repeated, tag = "1")]
    messages: Vec<FlightData>,
}

pub async fn create(client: &Client, text: String) -> Result<ActionCreatePreparedStatementResult> {
    // A parameter takes the type of its value, so it has none yet.
    let marker = |number| Field::new(format!("${number}"), DataType::Null, true);
    let markers = Arc::new(Schema::new((1..=count_markers(&text)).map(marker).collect::<Vec<_>>()));
    let nulls = vec![arrow::array::new_null_array(&DataType::Null, 1); markers.fields().len()];
    let bound = match nulls.is_empty() {
        true => Bound::plain(text.clone()),
        false => Bound::new(text.clone(), &RecordBatch::try_new(markers.clone(), nulls)?)?,
    };
    // With parameters, a statement may make sense only once they have values.
    let dataset_schema = match statement::schema(client, &bound).await {
        Err(error) if error.condition() == Some("UNBOUND_SQL_PARAMETER") => Bytes::new(),
        Err(_) if !markers.fields().is_empty() => Bytes::new(),
        schema => schema_bytes(&schema?)?,
    };
    Ok(ActionCreatePreparedStatementResult {
        prepared_statement_handle: Prepared { text, parameters: Bytes::new() }.handle(),
        dataset_schema,
        parameter_schema: schema_bytes(&markers)?,
    })
}

impl Prepared {
    pub fn open(handle: Bytes) -> Result<Self> {
        Self::decode(handle).map_err(|_| malformed("its prepared statement is not this server's"))
    }

    pub fn handle(&self) -> Bytes {
        self.encode_to_vec().into()
    }

    /// Replaces the parameters with those of an upload.
    pub async fn bind(
        mut self,
        mut upload: impl Stream<Item = Result<FlightData, Status>> + Unpin,
    ) -> Result<Self> {
        let (mut messages, mut bytes) = (Vec::new(), 0);
        while let Some(data) =
            upload.try_next().await.map_err(|cause| malformed(cause.message()))?
        {
            let data = FlightData { flight_descriptor: None, ..data };
            bytes += data.encoded_len();
            if bytes > MAX_REQUEST_BYTES {
                return Err(Error::invalid(format!(
                    "The parameters are larger than {} MiB. Send them in several calls.",
                    MAX_REQUEST_BYTES >> 20
                )));
            }
            if !data.data_header.is_empty() {
                messages.push(data);
            }
        }
        self.parameters = stash::shrink(Parameters { messages }.encode_to_vec());
        Ok(self)
    }

    pub async fn bound(self) -> Result<Bound> {
        let parameters = Parameters::decode(stash::expand(self.parameters)?).map_err(malformed)?;
        let messages = futures::stream::iter(parameters.messages.into_iter().map(Ok));
        let mut decoder = FlightRecordBatchStream::new_from_flight_data(messages);
        let batches: Vec<_> = (&mut decoder).try_collect().await.map_err(malformed)?;
        match decoder.schema().filter(|schema| !schema.fields().is_empty()) {
            Some(schema) => Bound::new(self.text, &concat_batches(schema, &batches)?),
            None => Ok(Bound::plain(self.text)),
        }
    }
}
