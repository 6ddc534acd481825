//! The file behind a large request body. A disk that hangs fails these uploads, and nothing else.

use std::{
    fs::File,
    io::{self, Write},
    ops::Range,
    path::PathBuf,
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use tokio::time::timeout;

use super::{CallerId, threads::UPLOADS};
use crate::system::{create_private_folder, lock, read_range};

const DISK_TIMEOUT: Duration = Duration::from_secs(30);

/// Has no name, so that nothing is left of it after a crash.
#[derive(Clone)]
pub struct SpoolFile {
    file: Arc<Mutex<File>>,
    caller: CallerId,
}

async fn on_disk<T: Send + 'static>(
    caller: CallerId,
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let hung = |_| io::Error::new(io::ErrorKind::TimedOut, "the disk does not answer");
    timeout(DISK_TIMEOUT, UPLOADS.run(caller, work)).await.map_err(hung)??
}

impl SpoolFile {
    pub async fn create(folder: PathBuf, caller: CallerId) -> io::Result<Self> {
        let create = move || create_private_folder(&folder).and_then(|()| tempfile::tempfile_in(folder));
        Ok(Self { file: Arc::new(Mutex::new(on_disk(caller, create).await?)), caller })
    }

    pub async fn append(&self, bytes: Vec<u8>) -> io::Result<()> {
        let file = self.file.clone();
        on_disk(self.caller, move || lock(&file).write_all(&bytes)).await
    }

    pub async fn read(&self, range: Range<u64>) -> io::Result<Bytes> {
        let file = self.file.clone();
        on_disk(self.caller, move || read_range(&mut lock(&file), range)).await
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_disk_that_hangs_fails_its_uploads_and_takes_few_threads() {
        let (_disk, hung) = std::sync::mpsc::channel::<()>();
        let hung = Arc::new(Mutex::new(hung));
        let write = |_| {
            let hung = hung.clone();
            on_disk(CallerId::of_person("ann"), move || lock(&hung).recv().map_err(io::Error::other))
        };
        let mut writes = std::pin::pin!(futures_util::future::join_all((0..30).map(write)));
        assert!(writes.as_mut().now_or_never().is_none());
        tokio::time::advance(DISK_TIMEOUT).await;
        assert!(writes.await.iter().all(|written| written.as_ref().unwrap_err().kind() == io::ErrorKind::TimedOut));
        assert_eq!(Arc::strong_count(&hung), 1 + 4);
    }
}
