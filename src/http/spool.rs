//! Keeps a request's body so that it can be sent again: small ones in memory, others in a file.

use std::{collections::VecDeque, io, ops::Range, path::PathBuf, time::Duration};

use bytes::Bytes;
use http::HeaderMap;
use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};

use super::{
    Body, CallerId, Kind, Problem,
    budget::{Budget, Reservation},
    form::{self, Field, Filtered, IsUnwanted},
    form_reader::FormReader,
    spool_file::SpoolFile,
};
use crate::config::Config;

const MAX_IN_MEMORY: usize = 1 << 20;
/// For all bodies together; beyond it small ones go to disk too.
const MEMORY_BUDGET: u64 = 32 << 20;
/// Bytes moved in one trip to the blocking pool.
const FILE_CHUNK: u64 = 256 << 10;

pub struct Spool {
    folder: PathBuf,
    memory: Budget,
    disk: Budget,
    max_wait: Duration,
}

#[derive(Clone)]
enum Storage {
    Memory(Bytes),
    File(SpoolFile),
}

impl Storage {
    async fn read(&self, range: Range<u64>) -> io::Result<Bytes> {
        match self {
            Self::Memory(bytes) => Ok(bytes.slice(range.start as usize..range.end as usize)),
            Self::File(file) => file.read(range).await,
        }
    }
}

/// A whole request body, less the client's tokens.
pub struct BufferedBody {
    storage: Storage,
    length: u64,
    _reservation: Reservation,
    pub is_form: bool,
    /// It came compressed, and is kept plain.
    pub was_decoded: bool,
    /// Whether all of it was read as parameters.
    pub is_understood: bool,
    pub fields: Vec<Field>,
    pub tokens: Vec<Vec<u8>>,
}

/// A body that is still arriving.
struct Kept {
    out: Filtered,
    file: Option<SpoolFile>,
    reservation: Reservation,
}

/// Bytes to send in place of a range of a kept body.
pub type Splice = (Range<u64>, Vec<NewBytes>);

#[derive(Clone)]
pub enum NewBytes {
    AsGiven(Bytes),
    /// Part of a form's value, and its length once encoded. That can be three times its own, so it is done last.
    FormValue(Bytes, usize),
}

impl NewBytes {
    pub fn form_value(text: Bytes) -> Self {
        let length = form_urlencoded::byte_serialize(&text).map(str::len).sum();
        Self::FormValue(text, length)
    }

    fn len(&self) -> usize {
        match self {
            Self::AsGiven(bytes) => bytes.len(),
            Self::FormValue(_, length) => *length,
        }
    }

    pub fn bytes(&self) -> Bytes {
        match self {
            Self::AsGiven(bytes) => bytes.clone(),
            Self::FormValue(text, _) => form::encode(text).into(),
        }
    }
}

pub fn too_large(limit: u64) -> Problem {
    let limit = bytesize::ByteSize(limit);
    Problem::new(Kind::BodyTooLarge, "The request's body is larger than arcgate accepts.")
        .detail(format!("The limit here is {limit}; see limits.max_body."))
}

pub fn disk_failed(error: io::Error) -> Problem {
    tracing::warn!(%error, "cannot keep an upload in data_dir");
    Problem::new(Kind::NoRoom, "arcgate cannot keep the upload on its disk. Nothing was sent.")
        .detail(error.kind().to_string())
}

impl Spool {
    pub fn new(config: &Config) -> Self {
        Self {
            folder: config.data_dir.clone(),
            memory: Budget::new(MEMORY_BUDGET),
            disk: Budget::new(config.limits.max_spool),
            max_wait: config.limits.request_timeout,
        }
    }

    /// Reads a body of at most `limit` bytes, taking out the tokens that `is_unwanted` picks.
    pub async fn buffer(
        &self,
        headers: &HeaderMap,
        mut body: Incoming,
        is_unwanted: IsUnwanted,
        limit: u64,
        caller: CallerId,
    ) -> Result<BufferedBody, Problem> {
        if body.size_hint().lower() > limit {
            return Err(too_large(limit));
        }
        let mut reader = FormReader::new(headers, is_unwanted)?;
        let mut kept = Kept { out: Filtered::default(), file: None, reservation: self.memory.begin(caller) };
        let (mut received, mut decoded) = (0, 0);
        while let Some(chunk) = self.next_chunk(&mut body).await? {
            received += chunk.len() as u64;
            let mut unread = &chunk[..];
            loop {
                let length = reader.push(&mut unread, &mut kept.out)?;
                decoded += length as u64;
                if received.max(decoded) > limit {
                    return Err(too_large(limit));
                }
                if length == 0 {
                    break;
                }
                self.make_room(&mut kept).await?;
                // A small form can unpack for seconds without once waiting for the network.
                tokio::task::coop::consume_budget().await;
            }
        }
        reader.finish(&mut kept.out)?;
        self.make_room(&mut kept).await?;
        let Kept { out, file, reservation } = kept;
        Ok(BufferedBody {
            storage: file.map_or_else(|| Storage::Memory(out.bytes.into()), Storage::File),
            length: out.length,
            _reservation: reservation,
            is_form: reader.is_form(),
            was_decoded: reader.decodes(),
            is_understood: !out.has_unread_part,
            fields: out.fields,
            tokens: out.tokens,
        })
    }

    /// Charges what has been kept so far, and moves it to the disk if memory has no room for it.
    async fn make_room(&self, Kept { out, file, reservation }: &mut Kept) -> Result<(), Problem> {
        if file.is_none() && (out.bytes.len() > MAX_IN_MEMORY || !reservation.try_grow_to(out.length)) {
            let caller = reservation.caller();
            *file = Some(SpoolFile::create(self.folder.clone(), caller).await.map_err(disk_failed)?);
            *reservation = self.disk.begin(caller);
        }
        let Some(file) = file else { return Ok(()) };
        if !reservation.try_grow_to(out.length) {
            return Err(Problem::new(
                Kind::NoRoom,
                "Too many uploads are under way for limits.max_spool, or for one person's share of it. \
                 Nothing was sent.",
            ));
        }
        file.append(std::mem::take(&mut out.bytes)).await.map_err(disk_failed)
    }

    async fn next_chunk(&self, body: &mut Incoming) -> Result<Option<Bytes>, Problem> {
        if body.is_end_stream() {
            return Ok(None);
        }
        match tokio::time::timeout(self.max_wait, body.frame()).await {
            Ok(Some(Ok(frame))) => Ok(Some(frame.into_data().unwrap_or_default())),
            Ok(None) => Ok(None),
            Ok(Some(Err(_))) => Err(Problem::new(
                Kind::BadRequest,
                "The request's body broke off or was badly framed. Nothing was sent.",
            )),
            Err(_) => Err(Problem::new(Kind::SlowRequest, "The request's body stopped arriving. Nothing was sent.")),
        }
    }
}

enum Piece {
    Stored(Range<u64>),
    Given(NewBytes),
}

impl BufferedBody {
    pub fn length(&self) -> u64 {
        self.length
    }

    pub async fn read(&self, range: Range<u64>) -> Result<Bytes, Problem> {
        self.storage.read(range).await.map_err(disk_failed)
    }

    /// The body for one send, and its length. Splices come in order and do not overlap.
    pub fn to_send(&self, splices: impl Iterator<Item = Splice>) -> (Body, u64) {
        let (mut pieces, mut at, mut length) = (VecDeque::new(), 0, self.length);
        for (range, chunks) in splices {
            length = length - (range.end - range.start) + chunks.iter().map(|chunk| chunk.len() as u64).sum::<u64>();
            pieces.push_back(Piece::Stored(at..range.start));
            pieces.extend(chunks.into_iter().map(Piece::Given));
            at = range.end;
        }
        if let (true, Storage::Memory(bytes)) = (pieces.is_empty(), &self.storage) {
            return (bytes.clone().into(), length);
        }
        pieces.push_back(Piece::Stored(at..self.length));
        let chunks = futures_util::stream::try_unfold((self.storage.clone(), pieces), |(storage, mut pieces)| async {
            let chunk = match pieces.pop_front() {
                None => return Ok(None),
                Some(Piece::Given(new)) => new.bytes(),
                Some(Piece::Stored(range)) => {
                    let end = range.end.min(range.start + FILE_CHUNK);
                    if end < range.end {
                        pieces.push_front(Piece::Stored(end..range.end));
                    }
                    storage.read(range.start..end).await?
                }
            };
            Ok(Some((chunk, (storage, pieces))))
        });
        (Body::stream(chunks), length)
    }
}
