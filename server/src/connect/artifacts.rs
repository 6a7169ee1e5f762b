//! AddArtifacts and ArtifactStatus. The client uploads a large `createDataFrame` input as
//! `cache/` artifacts; the others that are taken are files for Python functions.

use sparkgres_proto as pb;
use sparkgres_proto::add_artifacts_request::{ArtifactChunk, Payload};
use sparkgres_proto::add_artifacts_response::ArtifactSummary;
use sparkgres_proto::artifact_statuses_response::ArtifactStatus;

use super::session::Session;
use crate::error::{Error, Result};
use crate::python::Artifacts;

const CACHE: &str = "cache/";
const MAX_ARTIFACT_BYTES: usize = 2 << 30;

pub fn statuses(session: &Session, names: Vec<String>) -> pb::ArtifactStatusesResponse {
    let status = |name: String| {
        let exists = name.strip_prefix(CACHE).is_some_and(|hash| session.state.uploads.has(hash));
        (name, ArtifactStatus { exists })
    };
    pb::ArtifactStatusesResponse {
        session_id: session.id.clone(),
        server_side_session_id: session.server_id.clone(),
        statuses: names.into_iter().map(status).collect(),
    }
}

/// One AddArtifacts call.
pub struct Upload<'a> {
    session: &'a Session,
    unfinished: Option<Artifact>,
    stored: Vec<ArtifactSummary>,
}

struct Artifact {
    name: String,
    size: usize,
    data: Vec<u8>,
}

impl<'a> Upload<'a> {
    pub fn new(session: &'a Session) -> Self {
        Self { session, unfinished: None, stored: Vec::new() }
    }

    pub fn add(&mut self, request: pb::AddArtifactsRequest) -> Result<()> {
        match request.payload.ok_or_else(|| Error::invalid("An upload has no payload."))? {
            Payload::Batch(batch) => batch.artifacts.into_iter().try_for_each(|artifact| {
                let chunk = artifact.data.unwrap_or_default();
                self.begin(&artifact.name, chunk.data.len())?;
                self.append(&chunk)
            }),
            Payload::BeginChunk(begin) => {
                self.begin(&begin.name, begin.total_bytes.try_into().unwrap_or(usize::MAX))?;
                self.append(&begin.initial_chunk.unwrap_or_default())
            }
            Payload::Chunk(chunk) => self.append(&chunk),
        }
    }

    pub fn finish(self) -> Result<pb::AddArtifactsResponse> {
        self.check_finished()?;
        Ok(pb::AddArtifactsResponse {
            session_id: self.session.id.clone(),
            server_side_session_id: self.session.server_id.clone(),
            artifacts: self.stored,
        })
    }

    fn begin(&mut self, name: &str, size: usize) -> Result<()> {
        self.check_finished()?;
        if Artifacts::takes(name) {
            self.session.state.python.python.check_allowed()?;
        } else if !name.starts_with(CACHE) {
            return Err(Error::unsupported(format_args!("the artifact {name}")));
        }
        if size > MAX_ARTIFACT_BYTES {
            return Err(refusal(name, "is larger than 2 GiB"));
        }
        self.unfinished = Some(Artifact { name: name.into(), size, data: Vec::new() });
        Ok(())
    }

    fn append(&mut self, chunk: &ArtifactChunk) -> Result<()> {
        let stray = || Error::invalid("An upload has a chunk that belongs to no artifact.");
        let mut artifact = self.unfinished.take().ok_or_else(stray)?;
        let mut crc = flate2::Crc::new();
        crc.update(&chunk.data);
        // PySpark ignores `is_crc_successful`, so only an error reaches the user.
        if i64::from(crc.sum()) != chunk.crc {
            return Err(refusal(&artifact.name, "fails its checksum"));
        }
        artifact.data.extend_from_slice(&chunk.data);
        if artifact.data.len() > artifact.size {
            return Err(refusal(&artifact.name, "is longer than announced"));
        } else if artifact.data.len() < artifact.size {
            self.unfinished = Some(artifact);
        } else {
            let (Artifact { name, data, .. }, state) = (artifact, &self.session.state);
            match name.strip_prefix(CACHE) {
                Some(hash) => state.uploads.add(hash.to_owned(), data)?,
                None => tokio::task::block_in_place(|| state.python.artifacts.add(&name, &data))?,
            }
            self.stored.push(ArtifactSummary { name, is_crc_successful: true });
        }
        Ok(())
    }

    fn check_finished(&self) -> Result<()> {
        let unfinished = self.unfinished.as_ref();
        unfinished.map_or(Ok(()), |artifact| Err(refusal(&artifact.name, "is incomplete")))
    }
}

fn refusal(name: &str, fault: &str) -> Error {
    Error::invalid(format!("The artifact {name} {fault}."))
}
