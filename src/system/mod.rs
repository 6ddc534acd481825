//! Locks, folders and files, as arcgate wants them everywhere.

#[cfg(windows)]
pub mod rights;

use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom, Write},
    ops::Range,
    path::{Path, PathBuf},
    sync::{Mutex, MutexGuard, PoisonError},
};

/// A panic in one request must not fail all later ones.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn read_range(file: &mut File, range: Range<u64>) -> io::Result<bytes::Bytes> {
    let mut bytes = vec![0; (range.end - range.start) as usize];
    file.seek(SeekFrom::Start(range.start))?;
    file.read_exact(&mut bytes).map(|()| bytes.into())
}

/// Makes a folder, if it is missing, that only its owner may enter.
#[cfg(unix)]
pub fn create_private_folder(path: &Path) -> io::Result<()> {
    use std::os::unix::fs::DirBuilderExt;
    std::fs::DirBuilder::new().mode(0o700).recursive(true).create(path)
}

/// Makes a folder, if it is missing, that is closed to other users.
#[cfg(windows)]
pub fn create_private_folder(path: &Path) -> io::Result<()> {
    if path.as_os_str().is_empty() || path.is_dir() {
        return Ok(());
    }
    std::fs::create_dir_all(path)?;
    // Left behind, it would be accepted as it is by the next start.
    rights::close_to_others(path).inspect_err(|_| _ = std::fs::remove_dir(path))
}

/// Makes a file, if it is missing, that only its owner may read. Of two processes that race, one wins.
///
/// A file that exists is never opened, because closing it would drop SQLite's locks.
pub fn create_private_file(folder: &Path, name: &str, content: &[u8]) -> io::Result<PathBuf> {
    let path = folder.join(name);
    if path.exists() {
        return Ok(path);
    }
    create_private_folder(folder)?;
    let mut draft = tempfile::NamedTempFile::new_in(folder)?;
    #[cfg(windows)]
    rights::close_to_others(draft.path())?;
    draft.write_all(content)?;
    draft.as_file().sync_all()?;
    match draft.into_temp_path().persist_noclobber(&path) {
        Err(lost) if lost.error.kind() != io::ErrorKind::AlreadyExists => Err(lost.error),
        _ => Ok(path),
    }
}
