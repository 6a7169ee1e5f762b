//! The HTTP client beneath a bucket's.
//!
//! object_store fails a whole listing for one key that is no path, such as `a//b`. Hadoop passes
//! over such a key, so here it is taken out of the listing before that is parsed.

use async_trait::async_trait;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpRequest, HttpResponse, HttpService,
    SpawnedReqwestConnector,
};
use object_store::path::Path;

use crate::threads;

#[derive(Debug)]
pub struct Connector;

impl HttpConnector for Connector {
    /// Its connections outlive a query, so they are not left to one's threads.
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let client = SpawnedReqwestConnector::new(threads::network()).connect(options)?;
        Ok(HttpClient::new(Transport(client)))
    }
}

#[derive(Debug)]
struct Transport(HttpClient);

#[async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let query = request.uri().query().unwrap_or_default();
        let is_listing = query.split('&').any(|pair| pair == "list-type=2");
        let response = self.0.execute(request).await?;
        if !is_listing || !response.status().is_success() {
            return Ok(response);
        }
        let (head, body) = response.into_parts();
        let listing = body.bytes().await?;
        let body = only_paths(&listing).map_or_else(|| listing.into(), Into::into);
        Ok(HttpResponse::from_parts(head, body))
    }
}

/// `None` if the listing is not XML.
fn only_paths(listing: &[u8]) -> Option<String> {
    let text = str::from_utf8(listing).ok()?;
    let document = roxmltree::Document::parse(text).ok()?;
    let mut kept = text.to_owned();
    for entry in document.root_element().children().rev() {
        let name = entry.children().find(|it| matches!(it.tag_name().name(), "Key" | "Prefix"));
        if let Some(key) = name.and_then(|it| it.text()).filter(|key| Path::parse(key).is_err()) {
            tracing::warn!(?key, "passing over an S3 key that is no path");
            kept.replace_range(entry.range(), "");
        }
    }
    Some(kept)
}
