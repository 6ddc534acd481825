//! What is kept in memory of the frontend's folder. `frontend` fills it.

use std::{
    fs::Metadata,
    hash::BuildHasher,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Instant, SystemTime},
};

use bytes::Bytes;
use http::HeaderMap;
use tokio_util::task::TaskTracker;

use crate::{
    cache::{self, Cache},
    flights::Flights,
};

const MAX_REPLY_BYTES: u64 = 64 << 20;
const MAX_LOOKUP_BYTES: u64 = 8 << 20;

pub struct FileCache {
    /// By the path below `public_url`, with the part below the app as it was requested.
    pub lookups: Cache<String, Lookup>,
    pub prepared: Cache<ReplyKey, Arc<Prepared>>,
    /// None for a file that cannot be read.
    pub flights: Flights<ReplyKey, Option<Arc<Prepared>>>,
}

#[derive(Clone)]
pub struct Lookup {
    pub made_at: Instant,
    pub found: Found,
}

#[derive(Clone)]
pub enum Found {
    File(Arc<FileVersion>),
    FolderWithoutSlash,
}

/// A file as it was at one time.
#[derive(PartialEq, Eq, Hash)]
pub struct FileVersion {
    pub path: PathBuf,
    pub length: u64,
    pub modified: Option<SystemTime>,
    /// Tells a copy that kept its original's length and date, as far as the system can.
    pub identity: u64,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct ReplyKey {
    pub file: Arc<FileVersion>,
    pub variant: Variant,
}

/// Which form of a file a request gets.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Variant {
    /// The app's place in the settings.
    pub app: usize,
    /// Whether the app's `rewrite` covers the file.
    pub rewrites_urls: bool,
    pub takes_gzip: bool,
}

/// The same for everyone who may see the frontend.
pub enum Prepared {
    InMemory {
        headers: HeaderMap,
        body: Bytes,
    },
    /// Only a file that the filter does not change can be served in ranges.
    OnDisk {
        is_changed: bool,
    },
}

impl FileVersion {
    pub fn new(path: &Path, metadata: &Metadata) -> Self {
        #[cfg(unix)]
        let identity = {
            use std::os::unix::fs::MetadataExt;
            (metadata.ino(), metadata.ctime(), metadata.ctime_nsec())
        };
        #[cfg(not(unix))]
        let identity = metadata.created().ok();
        // Not seeded, because it becomes part of an ETag.
        let identity = foldhash::quality::FixedState::default().hash_one(identity);
        Self { path: path.into(), length: metadata.len(), modified: metadata.modified().ok(), identity }
    }

    fn size(&self) -> usize {
        self.path.as_os_str().len()
    }
}

impl Default for FileCache {
    fn default() -> Self {
        const HEADERS_SIZE: usize = 1 << 10;
        Self {
            lookups: cache::bounded(MAX_LOOKUP_BYTES, |path, lookup| match &lookup.found {
                Found::File(file) => path.len() + file.size(),
                Found::FolderWithoutSlash => path.len(),
            }),
            prepared: cache::bounded(MAX_REPLY_BYTES, |key, prepared| match &**prepared {
                Prepared::InMemory { body, .. } => key.file.size() + HEADERS_SIZE + body.len(),
                Prepared::OnDisk { .. } => key.file.size(),
            }),
            flights: Flights::new(TaskTracker::new()),
        }
    }
}
